"""From a continuous target to class labels (Appendix B.5), or to a number like those that people predict."""

import numpy as np
from numpy.typing import NDArray

from somtab.config.prior import PriorConfig
from somtab.prior.arrays import Floats, Integers, count_exceeded, standardise
from somtab.prior.draws import Draws
from somtab.prior.realism.shapes import SHAPES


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
    return renumber(draws, count_exceeded(signal, cuts).astype(np.intp), classes)


def labels_from_scores(draws: Draws, scores: Floats, classes: int, sharpness: float) -> NDArray[np.int64]:
    """Draw labels from standardised scores: one score for each class, or a single one that orders the classes."""
    biases = draws.uniform((0, draws.config.records.imbalance)) * draws.normal(classes, 1)
    if len(scores) > 1:
        noisy = sharpness * scores + max(sharpness / 2, 1) * biases + draws.rng.gumbel(size=scores.shape)
        return renumber(draws, noisy.argmax(axis=0), classes)
    noisy = sharpness * scores[0] + draws.rng.logistic(size=scores.shape[1])
    totals = np.exp(biases).cumsum()
    cuts = np.sort(noisy)[(totals[:-1] / totals[-1] * (len(noisy) - 1)).astype(np.intp)]
    return renumber(draws, count_exceeded(noisy, cuts).astype(np.intp), classes)


def renumber(draws: Draws, labels: Integers, classes: int) -> NDArray[np.int64]:
    """Number the occupied classes in random order."""
    occupied = np.flatnonzero(np.bincount(labels))
    numbers = np.zeros(classes, np.int64)
    numbers[occupied] = draws.rng.permutation(len(occupied))
    return numbers.take(labels)


def numeric_target(draws: Draws, signal: Floats, columns: Floats) -> Floats:
    """A standardised signal with noise, in one of the shapes that real targets have."""
    config = draws.config.regression
    noise = draws.normal(len(signal))
    if draws.chance(config.heavy_tail_rate):
        noise = standardise(draws.rng.standard_t(draws.uniform((2, 6)), len(signal)).astype(np.float32))
    if draws.chance(config.varying_noise_rate):
        driver = signal if draws.chance(0.5) else standardise(columns[draws.integer((0, len(columns) - 1))])
        noise = standardise(noise * np.exp(draws.uniform((-0.8, 0.8)) * driver.clip(-3, 3)))
    noisy = standardise(signal + draws.log_uniform(config.noise) * noise)
    target = standardise(SHAPES[draws.choice(config.shapes)](draws, noisy))
    return -target if draws.chance(0.15) else target  # A few real targets have their long tail on the left.
