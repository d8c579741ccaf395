"""A synthetic classification task, and the draft from which it is made."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from somtab.prior.arrays import Floats


@dataclass(frozen=True, eq=False)
class Task:
    """One table with its labels. The first `n_context` rows are the context, and the rest are the queries."""

    X: NDArray[np.float32]
    """Standardised features, [rows, features]. Constant columns are removed, so there may be fewer than asked."""
    y: NDArray[np.int64]
    """Labels 0 to C-1, [rows]. Every class occurs in the context and among the queries."""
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
