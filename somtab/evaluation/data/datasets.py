"""One classification problem in memory: labelled context rows, and queries to score on."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from somtab.errors import InputError


class NotClassification(InputError):
    """The data set is sound but poses another kind of problem, so it is skipped, not failed."""


@dataclass(frozen=True, eq=False)
class Dataset:
    """One split of a data set. Labels are 0..n_classes-1, in the sorted order of the originals."""

    name: str
    X_context: pd.DataFrame
    y_context: NDArray[np.int64]
    X_query: pd.DataFrame
    y_query: NDArray[np.int64]
    n_classes: int
    split: int = 0

    def limited(self, max_context: int | None = None, max_queries: int | None = None, seed: int = 0) -> "Dataset":
        """Return a seeded, stratified subsample that keeps every class of the context."""
        classes = len(np.unique(self.y_context))
        if max_context is not None and max_context < classes:
            raise InputError(
                f"a context of {max_context} rows cannot hold the {classes} classes of "
                f"{self.name!r}. Allow at least {classes} context rows."
            )
        context = stratified_rows(self.y_context, max_context, (seed, 0), at_least=1)
        queries = stratified_rows(self.y_query, max_queries, (seed, 1), at_least=0)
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
) -> Dataset:
    """Split a table by row positions (or masks), and number its classes."""
    positions = np.arange(len(X))
    context, queries = positions[np.asarray(context)], positions[np.asarray(queries)]
    if not len(context) or not len(queries):
        raise InputError(
            f"{name!r} has {len(context)} context rows and {len(queries)} test rows; it needs some of each."
        )
    if X.shape[1] == 0:
        raise InputError(f"{name!r} has no feature columns.")
    y = _class_numbers(name, np.asarray(target))
    if len(np.unique(y[context])) < 2:
        raise InputError(f"the context rows of {name!r} all have one class; it needs two or more.")
    return Dataset(
        name=name,
        X_context=X.iloc[context].reset_index(drop=True),
        y_context=y[context],
        X_query=X.iloc[queries].reset_index(drop=True),
        y_query=y[queries],
        n_classes=int(y.max()) + 1,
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


def _class_numbers(name: str, target: np.ndarray) -> NDArray[np.int64]:
    missing = int(pd.isna(target).sum())
    if missing:
        raise InputError(f"{missing} rows of {name!r} have no target. Label or remove them.")
    if target.dtype.kind == "f" and (target != np.round(target)).any():
        raise NotClassification(f"the target of {name!r} is continuous, so it is a regression")
    return pd.factorize(target, sort=True)[0].astype(np.int64)
