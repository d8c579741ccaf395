"""The conditions that a task must meet (Appendix B.6)."""

import numpy as np
from numpy.typing import NDArray

from somtab.prior.arrays import Floats, Integers, standardise
from somtab.prior.draws import Draws

NON_FINITE = "non_finite"
ONE_CLASS = "one_class"
SPLIT = "split"
CONSTANT_FEATURES = "constant_features"
UNCORRELATED = "uncorrelated"
UNSKILLED = "unskilled"
CONSTANT_TARGET = "constant_target"
REASONS = {
    NON_FINITE: "a feature or the target overflowed",
    ONE_CLASS: "every row fell into one class",
    SPLIT: "no row order put every class in both the context and the queries",
    CONSTANT_FEATURES: "too few features vary",
    UNCORRELATED: "no feature is correlated with the target",
    UNSKILLED: "a quick learner did no better than a constant answer",
    CONSTANT_TARGET: "the target hardly varied, or a table's column could not be one",
}


class Rejected(Exception):
    """An attempt broke a condition, named by `reason`."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason


def require_finite(values: Floats) -> None:
    """Reject NaN and infinity."""
    if not np.isfinite(values).all():
        raise Rejected(NON_FINITE)


def find_row_order(draws: Draws, y: NDArray[np.int64], n_context: int) -> Integers | None:
    """An order of the rows that puts every class on both sides of the split. None if the present one does."""
    counts = np.bincount(y)
    if len(counts) < 2:
        raise Rejected(ONE_CLASS)
    if counts.min() >= 2 and len(counts) <= min(n_context, len(y) - n_context):
        for attempt in range(draws.config.validity.split_tries):
            # Rows are exchangeable, so the order they come in is already a random one.
            order = draws.rng.permutation(len(y)) if attempt else None
            context = np.bincount(y[:n_context] if order is None else y[order[:n_context]], minlength=len(counts))
            if np.minimum(context, counts - context).all():
                return order
    raise Rejected(SPLIT)


def require_varying(y: Floats, n_context: int) -> None:
    """Reject a standardised numeric target whose context gives no idea of its scale."""
    require_finite(y)
    if y[:n_context].std() < 0.1:
        raise Rejected(CONSTANT_TARGET)


def require_informative(draws: Draws, columns: Floats, signal: Floats, features: int) -> None:
    """Reject a table whose `columns` [varying features, rows] are too few, or all unrelated to the signal."""
    config = draws.config.validity
    if len(columns) < min(config.varying_features, features):
        raise Rejected(CONSTANT_FEATURES)
    rows = min(config.correlation_rows, len(signal))
    target, limit = standardise(signal[:rows]), draws.config.observation.outlier_limit
    # One correlated column settles it, and it is nearly always among the first few.
    for part in (columns[:4, :rows], columns[4:, :rows]):
        if (np.abs(standardise(part.clip(-limit, limit)) @ target) > config.min_correlation * rows).any():
            return
    raise Rejected(UNCORRELATED)
