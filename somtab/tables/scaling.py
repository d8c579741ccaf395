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
    """Fit ``standard``, ``quantile`` or ``power`` scaling. A missing value becomes 0, the mean."""
    known = context[~np.isnan(context)]
    if not np.isfinite(known).any():
        return lambda values: soft_clip(np.nan_to_num(values, posinf=np.inf, neginf=-np.inf))
    centre = _fit_centring(known)
    reshape = _RESHAPINGS[scaling](centre(known))
    shaped = reshape(centre(known))
    inliers = np.sort(shaped[np.abs(shaped) <= OUTLIER_DEVIATIONS])  # sorted: sums ignore row order
    mean, deviation = inliers.mean(), inliers.std() or 1.0

    def transform(values: Values) -> Values:
        with np.errstate(over="ignore"):
            scores = (reshape(centre(values)) - mean) / deviation
        return np.where(np.isnan(values), 0.0, soft_clip(scores))

    return transform


def soft_clip(scores: Values) -> Values:
    """Bend large z-scores towards 4, so slowly that 1e299 and 1e300 still differ in float32."""
    excess = np.log1p(np.maximum(np.abs(scores) - CLIP_FROM, 0.0))
    return np.where(excess > 0, np.sign(scores) * (CLIP_FROM + 1 - 1 / (1 + excess)), scores)


def _fit_centring(known: Values) -> Transform:
    """Measure from the median in median deviations, which survives any offset and magnitude.

    They are taken over rows or over distinct values, whichever is tighter: rows outvote a few wild
    values, and distinct values outvote a common sentinel such as -999999.
    """
    halves = np.sort(known[np.isfinite(known)] / 2)  # halved, so that no difference overflows
    spread, median = min(_spread_and_median(halves), _spread_and_median(np.unique(halves)))

    def centre(values: Values) -> Values:
        with np.errstate(over="ignore"):
            return np.asarray((values / 2 - median) / spread)

    return centre


def _spread_and_median(ordered: Values) -> tuple[float, float]:
    median = ordered[(len(ordered) - 1) // 2]
    distances = np.sort(np.abs(ordered[ordered != median] - median))
    return distances[(len(distances) - 1) // 2] if len(distances) else 1.0, median


def _fit_quantiles(context: Values) -> Transform:
    """Map mid-ranks to a normal distribution, and carry on rising beyond the context's range."""
    knots, counts = np.unique(np.arcsinh(context[np.isfinite(context)]), return_counts=True)
    scores = ndtri((np.cumsum(counts) - counts / 2) / counts.sum())

    def reshape(values: Values) -> Values:
        bent = np.arcsinh(values)
        return np.asarray(np.interp(bent, knots, scores) + (bent - bent.clip(knots[0], knots[-1])))

    return reshape


_RESHAPINGS: dict[str, Callable[[Values], Transform]] = {
    "standard": lambda context: np.asarray,
    "quantile": _fit_quantiles,
    # Linear near the median and logarithmic in both tails, with no exponent to fit.
    "power": lambda context: np.arcsinh,
}
