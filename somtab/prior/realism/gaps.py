"""Missing values, at random and informative. They are not part of the paper."""

import numpy as np

from somtab.prior.arrays import Floats, standardise
from somtab.prior.draws import Draws


def add_gaps(draws: Draws, columns: Floats, target: Floats) -> None:
    """In some tasks, set cells of `columns` [features, rows] to NaN, in place."""
    config = draws.config.gaps
    if not draws.sometimes(config.rate):
        return
    rows = columns.shape[1]
    for index in np.flatnonzero(draws.unit(len(columns)) < draws.uniform(config.column_share)):
        urge = draws.normal(rows)
        if draws.chance(config.informative_rate):
            urge += draws.uniform((-2, 2)) * standardise(columns[index] if draws.chance(0.5) else target)
        count = int(rows * min(draws.log_uniform(config.missing, "missing"), 0.9))
        columns[index, np.argpartition(urge, count)[:count]] = np.nan
