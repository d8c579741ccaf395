"""Scaling a feature to what the model was trained on: z-scores within four standard deviations.

Every scaling keeps the order of values and acts on each value alone, so equal values stay equal,
in the context and in any batch of queries.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri

Values = NDArray[np.float64]
Transform = Callable[[Values], Values]

CLIP_FROM = 3.0
"""z-scores are kept up to here. Larger ones are bent to stay under ``CLIP_FROM + 1``."""
OUTLIER_DEVIATIONS = 30.0
"""A value this many median deviations out has no say in the mean and standard deviation."""


def fit_scaling(context: Values, scaling: str) -> Transform:
    """Fit ``standard``, ``quantile`` or ``power`` scaling to one column, or to each of [rows, features].

    A missing value becomes 0, the mean.
    """
    ordered = np.sort(_by_feature(context))  # so that sums ignore the order of rows
    usable = np.isfinite(ordered).any(axis=1, keepdims=True)
    ordered = np.where(usable, ordered, 0.0)
    centre = _fit_centring(ordered)
    centred = centre(ordered)
    reshape = _RESHAPINGS[scaling](centred)
    shaped = reshape(centred)
    inliers = np.abs(shaped) <= OUTLIER_DEVIATIONS
    count = inliers.sum(axis=1, keepdims=True)
    mean = np.where(inliers, shaped, 0.0).sum(axis=1, keepdims=True) / count
    deviation = np.sqrt((np.where(inliers, shaped - mean, 0.0) ** 2).sum(axis=1, keepdims=True) / count)
    deviation[deviation == 0] = 1.0

    def transform(values: Values) -> Values:
        features = _by_feature(values)
        with np.errstate(over="ignore"):
            scores = np.where(usable, (reshape(centre(features)) - mean) / deviation, features)
        scores[np.isnan(features)] = 0.0
        return np.ascontiguousarray(soft_clip(scores).T).reshape(values.shape)

    return transform


def soft_clip(scores: Values) -> Values:
    """Bend large z-scores towards 4, so slowly that 1e299 and 1e300 still differ in float32."""
    bent, large = np.array(scores), np.abs(scores) > CLIP_FROM
    excess = np.log1p(np.abs(bent[large]) - CLIP_FROM)
    bent[large] = np.sign(bent[large]) * (CLIP_FROM + 1 - 1 / (1 + excess))
    return bent


def _by_feature(values: Values) -> Values:
    """The helpers below work on [features, rows]."""
    return np.ascontiguousarray(np.atleast_2d(values.T), dtype=np.float64)


def _fit_centring(ordered: Values) -> Transform:
    """Measure from the median in median deviations, which survives any offset and magnitude.

    They are taken over rows or over distinct values, whichever is tighter: rows outvote a few wild
    values, and distinct values outvote a common sentinel such as -999999.
    """
    halves = np.where(np.isfinite(ordered), ordered / 2, np.nan)  # halved, so that no difference overflows
    spread, median = _spread_and_median(halves)
    if (repeated := halves[:, 1:] == halves[:, :-1]).any():
        halves[:, 1:][repeated] = np.nan
        other_spread, other_median = _spread_and_median(halves)
        tighter = (other_spread < spread) | ((other_spread == spread) & (other_median < median))
        spread, median = np.where(tighter, other_spread, spread), np.where(tighter, other_median, median)

    def centre(values: Values) -> Values:
        with np.errstate(over="ignore"):
            return np.asarray((values / 2 - median) / spread)

    return centre


def _spread_and_median(values: Values) -> tuple[Values, Values]:
    median = _lower_median(values)
    spread = _lower_median(np.where(values == median, np.nan, np.abs(values - median)))
    return np.where(np.isnan(spread), 1.0, spread), median


def _lower_median(values: Values) -> Values:
    middle = (values.shape[1] - np.isnan(values).sum(axis=1) - 1) // 2
    return np.asarray(np.sort(values)[np.arange(len(values)), middle, None])


def _fit_quantiles(context: Values) -> Transform:
    """Map mid-ranks to a normal distribution, and carry on rising beyond the context's range."""
    curves = []
    for feature in np.arcsinh(context):
        knots, counts = np.unique(feature[np.isfinite(feature)], return_counts=True)
        curves.append((knots, ndtri((np.cumsum(counts) - counts / 2) / counts.sum())))

    def reshape(values: Values) -> Values:
        bent = np.arcsinh(values)
        for feature, (knots, scores) in zip(bent, curves, strict=True):
            feature[:] = np.interp(feature, knots, scores) + (feature - feature.clip(knots[0], knots[-1]))
        return bent

    return reshape


_RESHAPINGS: dict[str, Callable[[Values], Transform]] = {
    "standard": lambda context: np.asarray,
    "quantile": _fit_quantiles,
    # Linear near the median and logarithmic in both tails, with no exponent to fit.
    "power": lambda context: np.arcsinh,
}
