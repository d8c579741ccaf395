"""From a continuous target to class labels (Appendix B.5)."""

import numpy as np
from numpy.typing import NDArray

from somtab.config.prior import PriorConfig
from somtab.prior.arrays import Floats, count_exceeded
from somtab.prior.draws import Draws


def class_count(draws: Draws) -> int:
    """Two, or else uniform from 2 to `max_classes`: at the paper's settings 5/9 binary and 1/18 for each other."""
    config = draws.config
    return 2 if draws.chance(config.target.binary_rate) else draws.integer((2, config.max_classes))


def class_count_shares(config: PriorConfig) -> dict[int, float]:
    """The distribution of `class_count`."""
    each = (1 - config.target.binary_rate) / (config.max_classes - 1)
    return {count: each + config.target.binary_rate * (count == 2) for count in range(2, config.max_classes + 1)}


def discretise(draws: Draws, signal: Floats, classes: int, thresholds: str) -> NDArray[np.int64]:
    """Cut a standardised signal into at most `classes` intervals, and number the occupied ones in random order."""
    observed = thresholds == "observed"
    cuts = signal[draws.indices(len(signal), classes - 1)] if observed else draws.normal(classes - 1)
    intervals = count_exceeded(signal, cuts).astype(np.intp)
    occupied = np.flatnonzero(np.bincount(intervals))
    labels = np.zeros(classes, np.int64)
    labels[occupied] = draws.rng.permutation(len(occupied))
    return labels.take(intervals)
