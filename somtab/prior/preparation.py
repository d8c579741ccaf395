"""From a raw task to the numbers that the network is trained on."""

from collections.abc import Sequence

import numpy as np

from somtab.config.prior import PriorConfig
from somtab.prior.arrays import Floats
from somtab.prior.task import RawTask


def prepare(config: PriorConfig, key: Sequence[int], raw: RawTask, n_context: int) -> Floats:
    """The features [rows, features], finite and within a few standard deviations of 0."""
    limit = config.observation.outlier_limit
    X = raw.X.clip(-limit, limit)
    X[np.isnan(X)] = 0
    return X
