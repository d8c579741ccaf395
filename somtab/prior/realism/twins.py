"""Twins: columns whose ranks repeat another column's.

The graph priors make many. A node of one dimension can only give one column, however many features read it. Steep
dimension weights and low-rank matrices leave wider nodes with one effective dimension too, and a smooth function of
such a node is often monotone. The first twin stays as it is, so the table says as much of the target as before.
"""

import numpy as np

from somtab.prior.arrays import Floats, standardise
from somtab.prior.draws import Draws

_SAMPLE_ROWS = 64
# Well under the 0.999 that counts as a twin, because it is measured on so few rows.
_LIKENESS = 0.99
# A column of so few values is a category or a grade, and real tables do repeat those.
_FEW_VALUES = 10


def separate_twins(draws: Draws, columns: Floats) -> None:
    """Turn each later twin among `columns` [features, rows] into a noisy second measurement, in place."""
    bounds = draws.config.observation.twin_noise
    if bounds is None:
        return
    sample = columns[:, :_SAMPLE_ROWS]
    ordered = np.sort(sample)
    varied = np.flatnonzero(np.count_nonzero(ordered[:, 1:] != ordered[:, :-1], axis=1) >= _FEW_VALUES)
    sample = sample[varied]
    ranks = standardise(np.add.reduce(sample[:, :, None] > sample[:, None, :], axis=2, dtype=np.float32))
    later = np.tril(np.abs(ranks @ ranks.T) > _LIKENESS * sample.shape[1], -1).any(axis=1)
    if later.any():
        twins = sample[later]
        spreads = np.abs(twins - twins.mean(axis=1, keepdims=True)).mean(axis=1, keepdims=True)
        noise = draws.normal(len(twins), columns.shape[1])
        noise *= spreads * np.array([[draws.log_uniform(bounds, "twin_noise")] for _ in twins], np.float32)
        columns[varied[later]] += noise
