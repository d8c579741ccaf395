"""Row weights, for networks that take none.

A class's total weight is honoured exactly, by a correction to the probabilities. Within a class, each member of the
ensemble takes a row with a chance in proportion to its weight. Repeating heavy rows instead would make a network too
sure of itself.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree
from scipy.stats import rankdata

from somtab.errors import InputError
from somtab.tables.relevance import relevance
from somtab.tables.scaling import Values

PATTERN_EVIDENCE = 3.5
"""The z-score at which weights count as depending on the row."""
_TESTED_ROWS = 2000
_NEIGHBOURS = 5
_ALWAYS_TAKEN = 3


def check_weights(sample_weight: Any, rows: int) -> Values | None:
    """The weights as floats, or None where all rows weigh the same."""
    if sample_weight is None:
        return None
    try:
        weights = np.asarray(sample_weight, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"sample_weight must hold numbers ({error}).") from error
    if weights.shape not in ((), (rows,)):
        raise InputError(f"sample_weight has the shape {weights.shape}, and X has {rows} rows. Give one weight a row.")
    weights = np.broadcast_to(weights, rows)
    if (bad := ~(np.isfinite(weights) & (weights >= 0))).any():
        raise InputError(
            f"sample_weight is {weights[bad][0]} at position {bad.argmax()}. Give finite weights of zero or more."
        )
    if not weights.any():
        raise InputError("every sample_weight is zero. Give at least one row a weight above zero.")
    if weights.min() == weights.max():
        return None
    # Only ratios matter at such sizes, and sums and squares must stay within a float's range.
    return weights if 1e-12 < weights.max() < 1e12 else weights / weights.max()


def chances(weights: Values, classes: NDArray[np.int64], patterned: bool) -> Values:
    """Each row's chance of being in a member's context: its weight over a ceiling of its class, and at most 1.

    A higher ceiling follows the weights more closely and leaves fewer rows. Weights with no pattern do not change what
    there is to learn, so their ceiling is low and thins only the rows that together hold 5% of the weight.
    """
    found = np.ones(len(weights))
    for label in np.unique(classes):
        own = classes == label
        rising = np.sort(weights[own])
        quantile = rising[np.searchsorted(np.cumsum(rising), (0.9 if patterned else 0.05) * rising.sum())]
        # The second bound keeps about half of the effective sample size, whatever the weights' tail.
        effective = 2 * np.average(rising, weights=rising)
        found[own] = weights[own] / min(quantile, effective, rising[-_ALWAYS_TAKEN:][0])
    return np.where(found > 1 - 1e-9, 1.0, found)


def has_pattern(weights: Values, features: Values, categorical: NDArray[np.bool_], targets: NDArray[Any]) -> bool:
    """Whether heavy rows differ from light rows of a like target. The rows must be in a random order."""
    weights, features, targets = weights[:_TESTED_ROWS], features[:_TESTED_ROWS], targets[:_TESTED_ROWS]
    groups = targets
    if targets.dtype.kind == "f":
        if relevance(targets, _heavier_half(weights), False) > PATTERN_EVIDENCE:
            return True
        groups = ((rankdata(targets) - 1) * 4 / len(targets)).astype(np.int64)
    scores = []
    for own in groups == np.unique(groups)[:, None]:
        heavy = _heavier_half(weights[own])
        if len(heavy) > _NEIGHBOURS and heavy.any() and features.shape[1]:
            alone = [relevance(x, heavy, coded) for x, coded in zip(features[own].T, categorical, strict=True)]
            scores.append([*alone, _clustering(features[own], heavy)])
    if not scores:
        return False
    # A column's score is the better of two tests, which lifts its mean under chance by about a half.
    excess = np.array(scores) - 0.5
    return bool(max(excess.max(), excess.sum(axis=0).max() / np.sqrt(len(excess))) > PATTERN_EVIDENCE)


def _heavier_half(weights: Values) -> NDArray[np.int64]:
    return np.asarray(rankdata(weights) > (len(weights) + 1) / 2, dtype=np.int64)


def _clustering(features: Values, heavy: NDArray[np.int64]) -> float:
    """A z-score for heavy rows lying beside heavy rows, which finds patterns that no single column shows."""
    points = rankdata(np.nan_to_num(features), axis=0)
    _, nearest = KDTree(points).query(points, _NEIGHBOURS + 1)
    centred = heavy - heavy.mean()
    products = (centred[:, None] * centred[nearest])[nearest != np.arange(len(points))[:, None]]
    return float(products.sum() / np.sqrt(2 * (products**2).sum()))
