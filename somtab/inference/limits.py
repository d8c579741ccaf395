"""How large a context may be, and choosing its rows when it is larger."""

from __future__ import annotations

import bisect
import warnings
from collections.abc import Callable

import numpy as np

from somtab.errors import InputError
from somtab.inference.members import Indices
from somtab.tables.scaling import Values

MAX_CONTEXT_ROWS = 60_000
"""Attention over the context takes time in the square of its rows, whatever the memory."""
MAX_LINEAR_CONTEXT_ROWS = 1_000_000
"""The limit for a model whose time grows in proportion to the rows."""
MEMORY_SHARE = 0.5
"""The part of the free memory that the contexts may take. The rest is for the libraries and for fragmentation."""
LIBRARY_BYTES = 130_000_000
"""What torch's kernels take on first use, whatever the context. It matters only in a tight container."""
RARE_CLASS_ROWS = 32
"""A subsample keeps this many rows of each class, or all it has, before it shares out the rest."""


def budget(free_bytes: int) -> float:
    """The bytes that the contexts may take. A small table is tried even where the reserve is not there."""
    return MEMORY_SHARE * max(free_bytes - LIBRARY_BYTES, free_bytes / 5)


def choose_context(
    labels: Indices,
    row_limit: int,
    cost: Callable[[int], int],
    free_bytes: int,
    rng: np.random.Generator,
    weights: Values | None = None,
) -> tuple[Indices, Values | None]:
    """The context's rows and their weights: all of them, or a subsample with a warning.

    `cost` gives the bytes that a context of so many rows needs. In regression, all `labels` are zero.
    """
    rows, classes = len(labels), int(labels.max()) + 1
    if classes > row_limit:
        raise InputError(
            f"{classes:,} classes do not fit in max_context_rows={row_limit:,}. Raise it, or merge classes."
        )
    wanted = min(rows, row_limit)
    size = most_rows(wanted, cost, free_bytes)
    if size < classes:
        least = f"one row of each of the {classes:,} classes" if classes > 1 else "a context of one row"
        raise InputError(
            f"{least} needs {_mb(cost(classes) / MEMORY_SHARE + LIBRARY_BYTES)}"
            f", and {_mb(free_bytes)} is free. Free some memory, or lower n_estimators."
        )
    if size == rows:
        return np.arange(rows), weights
    cause = f"max_context_rows is {row_limit:,}"
    if size < wanted:
        cause = (
            f"{wanted:,} rows need {_mb(cost(wanted) / MEMORY_SHARE + LIBRARY_BYTES)} of memory and "
            f"{_mb(free_bytes)} is free. Fewer estimators need less"
        )
    how = "subsampled by class" if classes > 1 else "drawn at random"
    warnings.warn(f"using {size:,} of the {rows:,} context rows, {how}: {cause}.", stacklevel=2)
    # Priority sampling: heavy rows come first, and a light row that is drawn stands for those that are not.
    priorities = (1 if weights is None else weights) / (1 - rng.random(rows))
    order = np.argsort(-priorities)
    chosen = np.sort(order[_subsample(labels[order], size)])
    if weights is None:
        return chosen, None
    priorities[chosen], best_left = 0, np.zeros(classes)
    np.maximum.at(best_left, labels, priorities)
    return chosen, np.maximum(weights[chosen], best_left[labels[chosen]])


def most_rows(wanted: int, cost: Callable[[int], int], free_bytes: int) -> int:
    """The longest context of up to `wanted` rows that the memory allows."""
    if cost(wanted) <= budget(free_bytes):
        return wanted
    return bisect.bisect_right(range(1, wanted + 1), budget(free_bytes), key=cost)


def _subsample(shuffled: Indices, size: int) -> Indices:
    """Take each class's first rows in turn, then more in proportion to the classes' sizes."""
    counts = np.bincount(shuffled)
    rank = np.empty(len(shuffled), dtype=np.int64)
    rank[np.argsort(shuffled, kind="stable")] = np.concatenate([np.arange(n) for n in counts])
    reserved = max(1, min(RARE_CLASS_ROWS, size // (2 * len(counts))))
    priority = np.where(rank < reserved, -1.0, rank / counts[shuffled])
    return np.sort(np.argsort(priority, kind="stable")[:size])


def _mb(size: float) -> str:
    return f"{size / 1e6:,.0f} MB"
