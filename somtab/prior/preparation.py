"""From a raw task to the numbers that the network is trained on."""

from collections.abc import Sequence

import numpy as np

from somtab.config.prior import PriorConfig
from somtab.prior.arrays import Floats
from somtab.prior.draws import random_stream
from somtab.prior.task import RawTask
from somtab.tables.preparation import fit_preparation

# Appended to a task's key, so that its preparation has a random stream of its own.
_STREAM = 0x9E9
# As often as the members of an ensemble use them.
_SCALINGS = ("standard", "quantile", "standard", "power")


def prepare(config: PriorConfig, key: Sequence[int], raw: RawTask, n_context: int) -> Floats:
    """The features [rows, features], finite and within a few standard deviations of 0."""
    if config.preparation == "task":
        limit = config.observation.outlier_limit
        X = raw.X.clip(-limit, limit)
        X[np.isnan(X)] = 0
        return X
    rng, table = random_stream((*key, _STREAM)), raw.X.astype(np.float64)
    scaling, statistics = _SCALINGS[rng.integers(len(_SCALINGS))], config.category_statistics
    # The estimators give the gaps of a category a code of their own.
    table = np.where(np.isnan(table) & raw.categorical, np.nan_to_num(table).max(axis=0) + 0.5, table)
    context, queries = fit_preparation(table[:n_context], raw.categorical, raw.y[:n_context], scaling, rng, statistics)
    return np.concatenate([context, queries(table[n_context:])])
