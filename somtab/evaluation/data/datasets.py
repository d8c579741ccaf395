"""One problem in memory: labelled context rows, and queries to score on."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from pandas.api.types import infer_dtype

from somtab.config.base import TaskKind
from somtab.errors import InputError

_FEW_VALUES = 20


class Unsuitable(InputError):
    """The data set is sound but is not of the kind or the size that was asked for, so it is skipped, not failed."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """One split of a data set. Labels are 0..n_classes-1, in the sorted order of the originals.

    A regression has float targets and no classes.
    """

    name: str
    X_context: pd.DataFrame
    y_context: np.ndarray
    X_query: pd.DataFrame
    y_query: np.ndarray
    n_classes: int
    split: int = 0

    @property
    def task(self) -> TaskKind:
        """The kind of problem."""
        return "classification" if self.n_classes else "regression"

    def limited(self, max_context: int | None = None, max_queries: int | None = None, seed: int = 0) -> "Dataset":
        """Return a seeded subsample. For classes it is stratified, and keeps every class of the context."""
        strata = [y if self.n_classes else np.zeros(len(y), np.int64) for y in (self.y_context, self.y_query)]
        classes = len(np.unique(strata[0]))
        if max_context is not None and max_context < classes:
            raise InputError(
                f"a context of {max_context} rows cannot hold the {classes} classes of "
                f"{self.name!r}. Allow at least {classes} context rows."
            )
        context = stratified_rows(strata[0], max_context, (seed, 0), at_least=1)
        queries = stratified_rows(strata[1], max_queries, (seed, 1), at_least=0)
        if not self.n_classes and not np.ptp(self.y_query[queries]):
            raise InputError(
                f"the test rows of {self.name!r} all have one target, so R² is undefined. Use more of them."
            )
        return replace(
            self,
            X_context=self.X_context.iloc[context].reset_index(drop=True),
            y_context=self.y_context[context],
            X_query=self.X_query.iloc[queries].reset_index(drop=True),
            y_query=self.y_query[queries],
        )

    def fingerprint(self) -> str:
        """Hash everything that a method or a metric sees."""
        digest = hashlib.sha256()
        for X, y in ((self.X_context, self.y_context), (self.X_query, self.y_query)):
            columns = [(str(name), dtype.kind) for name, dtype in X.dtypes.items()]
            digest.update(repr((len(X), columns)).encode())
            digest.update(pd.util.hash_pandas_object(X, index=False).to_numpy().tobytes())
            digest.update(y.tobytes())
        return digest.hexdigest()[:16]


@dataclass(frozen=True)
class DatasetSource:
    """One split of a data set that has been found but not yet read."""

    name: str
    load: Callable[[], Dataset]
    split: int = 0


def make_dataset(
    name: str,
    X: pd.DataFrame,
    target: ArrayLike,
    context: ArrayLike,
    queries: ArrayLike,
    split: int = 0,
    task: TaskKind | None = None,
) -> Dataset:
    """Split a table by row positions (or masks), and number its classes.

    `task` decides what a target of whole numbers is. Text is always classes, and fractions are always a regression.
    """
    positions = np.arange(len(X))
    context, queries = positions[np.asarray(context)], positions[np.asarray(queries)]
    if not len(context) or not len(queries):
        raise InputError(
            f"{name!r} has {len(context)} context rows and {len(queries)} test rows; it needs some of each."
        )
    if X.shape[1] == 0:
        raise InputError(f"{name!r} has no feature columns.")
    y = _targets(name, np.asarray(target), task)
    has_classes = y.dtype.kind == "i"
    if len(np.unique(y[context])) < 2:
        what = "class" if has_classes else "target"
        raise InputError(f"the context rows of {name!r} all have one {what}; it needs two or more.")
    return Dataset(
        name=name,
        X_context=X.iloc[context].reset_index(drop=True),
        y_context=y[context],
        X_query=X.iloc[queries].reset_index(drop=True),
        y_query=y[queries],
        n_classes=int(y.max()) + 1 if has_classes else 0,
        split=split,
    )


def stratified_rows(
    labels: NDArray[np.int64], size: int | None, key: tuple[int, ...], at_least: int
) -> NDArray[np.intp]:
    """Choose `size` rows in the classes' proportions, with `at_least` of each, in table order.

    The k-th row of a class of n, in a shuffled order, has priority (k + 1/2) / n. That is
    Sainte-Laguë apportionment, and it makes a smaller sample a subset of a larger one.
    """
    if size is None or size >= len(labels):
        return np.arange(len(labels))
    shuffled = np.random.default_rng(key).permutation(len(labels))
    priority = np.empty(len(labels))
    for label in np.unique(labels):
        rows = shuffled[labels[shuffled] == label]
        priority[rows] = (np.arange(len(rows)) + 0.5) / len(rows)
        priority[rows[:at_least]] = 0
    return np.sort(shuffled[np.argsort(priority[shuffled], kind="stable")[:size]])


def _targets(name: str, target: np.ndarray, task: TaskKind | None) -> np.ndarray:
    """Floats for a regression, and class numbers otherwise."""
    missing = int(pd.isna(target).sum())
    if missing:
        raise InputError(f"{missing} rows of {name!r} have no target. Label or remove them.")
    if infer_dtype(target) in ("floating", "integer", "mixed-integer-float", "decimal"):
        numbers = target.astype(np.float64)
        if not np.isfinite(numbers).all():
            raise InputError(f"{name!r} has an infinite target. Correct or remove those rows.")
        if task == "regression" or (numbers != numbers.round()).any() or (task is None and _are_amounts(numbers)):
            return numbers
    return pd.factorize(target, sort=True)[0].astype(np.int64)


def _are_amounts(whole: np.ndarray) -> bool:
    """Class numbers are few, or consecutive, or each used more than once. Counts and prices are none of these."""
    values, counts = np.unique(whole, return_counts=True)
    return bool(len(values) > _FEW_VALUES and np.ptp(values) >= len(values) and counts.min() == 1)
