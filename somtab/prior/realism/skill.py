"""How much a quick learner gets out of a task, so that tasks that teach nothing can be drawn again."""

import numpy as np

from somtab.prior.arrays import Floats, standardise
from somtab.prior.task import Target

_ROWS = 192
_BINS = 4


def skill(columns: Floats, y: Target) -> float:
    """The share of a constant answer's errors that a vote of near rows removes, each row left out in turn.

    Columns count by how much their quartiles say of the target. Errors are misses for classes, and squares otherwise.
    """
    x, y = standardise(np.nan_to_num(columns[:, :_ROWS])).clip(-3, 3), y[:_ROWS]
    rows, numeric = len(y), y.dtype.kind == "f"
    targets = y[:, None] if numeric else np.eye(y.max() + 1, dtype=np.float32)[y]
    centred = targets - targets.mean(axis=0)
    cuts = np.sort(x)[:, np.arange(1, _BINS) * rows // _BINS]
    sides = standardise((x[:, None] > cuts[:, :, None]).astype(np.float32))
    explained = np.square(sides @ centred).sum(axis=(1, 2))
    x *= np.sqrt(explained / (explained.sum() + 1e-9))[:, None]

    distances = np.vecdot(x.T, x.T) - 2 * (x.T @ x)  # Less each row's own length, which changes no order.
    np.fill_diagonal(distances, np.inf)
    count = max(int(rows**0.5 / 2), 1)
    votes = targets[np.argpartition(distances, count)[:, :count]].mean(axis=1)
    if numeric:
        errors, constant = np.square(votes - targets).sum(), np.square(centred).sum()
    else:
        errors, constant = np.count_nonzero(votes.argmax(axis=1) != y), rows - np.bincount(y).max()
    return float(1 - errors / constant) if constant else 0.0
