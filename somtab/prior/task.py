"""A task, and the stages that come before it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from somtab.prior.arrays import Floats

Target = NDArray[Any]
"""int64 labels or float32 numbers, one a row."""


@dataclass(frozen=True, eq=False)
class Task:
    """One table with its labels. The first `n_context` rows are the context, and the rest are the queries."""

    X: NDArray[np.float32]
    """Standardised features, [rows, features]. Constant columns are removed, so their count can vary.

    Gaps come after that, and may hide all that varied in a column.
    """
    y: Target
    """Labels 0 to C-1, of which each occurs in the context and among the queries; or float32 numbers. [rows]."""
    n_context: int
    """Number of context rows."""
    info: dict[str, Any]
    """How the task was drawn, in values that JSON can hold."""


@dataclass(frozen=True, eq=False)
class Draft:
    """What a prior proposes in one attempt."""

    signal: Floats
    """The continuous target, [rows]."""
    columns: Callable[[], Floats]
    """Makes the features, [features, rows]. It is deferred so that a useless target costs little."""
    info: dict[str, Any]
    """Facts for `Task.info`, complete once `columns` has run."""
    labels: Target | None = None
    """The finished target, from a source that makes its own. Otherwise it is derived from the signal."""
    categorical: list[int] = field(default_factory=list)
    """The features that hold codes in no order, complete once `columns` has run."""
    missing: NDArray[np.bool_] | None = None
    """The gaps [features, rows] of a user's own table. Their cells in `columns` hold any finite number."""


@dataclass(frozen=True, eq=False)
class RawTask:
    """A valid task as a user would hold it, before it is prepared for the network."""

    X: Floats
    """Features, [rows, features], with NaN in the gaps."""
    categorical: NDArray[np.bool_]
    """Which features hold codes in no order."""
    y: Target
    info: dict[str, Any]
