"""What a user's generators and tables have in common: from their `X` and `y` to a draft."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from somtab.prior.draws import Draws
from somtab.prior.targets import renumber
from somtab.prior.task import Draft


def own_draft(
    draws: Draws, X: NDArray[np.float64], y: NDArray[Any], classes: int, categorical: list[int], info: dict[str, Any]
) -> Draft:
    """`X` is [rows, features] with NaN in its gaps. `y` holds class indices, or numbers if `classes` is 0."""
    missing = np.isnan(X.T)
    table = _standard_scores(X.T)
    if classes:
        labels = renumber(draws, y, int(y.max()) + 1)
        signal = labels.astype(np.float32)
    else:
        labels = signal = np.where(np.isnan(y), np.float32("nan"), _standard_scores(y[None])[0])
    return Draft(signal, lambda: table, info | {"categorical_features": len(categorical)}, labels, categorical, missing)


def _standard_scores(columns: NDArray[np.float64]) -> NDArray[np.float32]:
    """In float64, because a real column can be a small spread around a large number. A gap becomes the mean."""
    known = ~np.isnan(columns)
    counts = np.maximum(known.sum(axis=1, keepdims=True), 1)
    shifted = columns - np.take_along_axis(columns, known.argmax(axis=1, keepdims=True), axis=1)
    centred = np.where(known, shifted - np.nansum(shifted, axis=1, keepdims=True) / counts, 0)
    spread = np.sqrt(np.square(centred).sum(axis=1, keepdims=True) / counts)
    return np.ascontiguousarray(centred / np.where(spread > 0, spread, 1), np.float32)
