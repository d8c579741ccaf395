"""The scikit-learn face of a pretrained model."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted

from somtab.errors import InputError
from somtab.inference.ensemble import Ensemble
from somtab.inference.fitted import Fitted, fit_context
from somtab.inference.limits import MAX_CONTEXT_ROWS
from somtab.inference.networks import read_files
from somtab.inference.sources import resolve_model
from somtab.tables.frames import as_frame
from somtab.tables.labels import encode_labels

PICKLE_VERSION = 1
CHUNK_ROWS = 4096
"""Queries are converted, encoded and answered this many at a time."""
CHUNK_CELLS = 2**23
"""Chunks of a wide table are shorter, to hold about this many cells."""


class SOMTabClassifier(ClassifierMixin, BaseEstimator):
    """Classify rows by in-context learning: ``fit`` encodes the labelled rows and trains nothing.

    Tables may be NumPy arrays, SciPy sparse matrices, or pandas, Polars or Arrow tables, with
    numbers, categories, text, dates and missing values as they come.

    Parameters
    ----------
    model : str, Path or None
        A model folder, ``s3://...``, ``runs:/...``, ``models:/somtab/3`` or
        ``models:/somtab@champion``. None is the model that ships in the package.
    n_estimators : int
        Members of the ensemble. They differ in feature order, class order and scaling.
    precision : {"auto", "float32", "bfloat16"}
        The arithmetic of the network.
    device : str
        ``"cpu"``, ``"cuda"``, ``"cuda:N"``, or ``"auto"`` for the GPU where there is one.
    random_state : int, RandomState or None
        Seeds the members, and the subsample of a context that is too large.
    max_context_rows : int
        A larger context is subsampled by class with a warning, as is one too large for the memory.

    Attributes
    ----------
    classes_ : ndarray
        The labels, sorted, in the order of ``predict_proba``'s columns.
    column_kinds_ : dict
        For each column ``"numeric"``, ``"categorical"``, ``"datetime"``, or ``"ignored: why"``.
    n_context_rows_ : int
        The rows in use, after any subsampling.
    n_features_in_ : int
        The columns that ``fit`` was given.
    feature_names_in_ : ndarray
        Their names, if all are text.
    """

    def __init__(
        self,
        model: str | Path | None = None,
        n_estimators: int = 4,
        precision: str = "auto",
        device: str = "auto",
        random_state: int | np.random.RandomState | None = 0,
        *,
        max_context_rows: int = MAX_CONTEXT_ROWS,
    ) -> None:
        self.model = model
        self.n_estimators = n_estimators
        self.precision = precision
        self.device = device
        self.random_state = random_state
        self.max_context_rows = max_context_rows

    def fit(self, X: Any, y: Any) -> Self:
        """Take the rows of ``X`` and their labels ``y`` as the context."""
        n_estimators = _positive_integer("n_estimators", self.n_estimators)
        row_limit = _positive_integer("max_context_rows", self.max_context_rows)
        frame = as_frame(X)
        classes, labels = encode_labels(y, frame.rows)
        fitted = fit_context(
            frame,
            labels,
            read_files(resolve_model(self.model)),
            device=self.device,
            precision=self.precision,
            n_estimators=n_estimators,
            row_limit=row_limit,
            rng=_generator(self.random_state),
        )
        self._fitted = fitted
        self.classes_ = classes
        self.column_kinds_ = fitted.encoder.kinds
        self.n_context_rows_ = len(fitted.labels)
        self.n_features_in_ = len(frame.names)
        self.__dict__.pop("feature_names_in_", None)
        if all(isinstance(name, str) for name in frame.names):
            self.feature_names_in_ = np.array(frame.names, dtype=object)
        return self

    def predict_proba(self, X: Any) -> NDArray[np.float64]:
        """Each row's probability for each class of ``classes_``."""
        return self._answer(X, self._ensemble().probabilities)

    def predict(self, X: Any) -> NDArray[Any]:
        """Each row's most probable label."""
        ensemble = self._ensemble()
        best = self._answer(X, lambda queries: ensemble.probabilities(queries).argmax(axis=1))
        return np.asarray(self.classes_[best])

    def embed(self, X: Any) -> NDArray[np.float32]:
        """A vector for each row: how the model represents it, given the context."""
        return self._answer(X, self._ensemble().embeddings)

    def _ensemble(self) -> Ensemble:
        check_is_fitted(self)
        return self._fitted.ensemble(self.device, self.precision)

    def _answer(self, X: Any, method: Callable[[NDArray[np.float64]], NDArray[Any]]) -> NDArray[Any]:
        """Fill one output array a chunk at a time, so that nothing else grows with the queries."""
        frame = as_frame(X)
        output, start = None, 0
        rows = min(CHUNK_ROWS, 256 * max(1, CHUNK_CELLS // (256 * self.n_features_in_)))
        for queries in self._fitted.encoder.chunks(frame, rows):
            part = method(queries)
            if output is None:
                output = np.empty((frame.rows, *part.shape[1:]), dtype=part.dtype)
            output[start : start + len(part)] = part
            start += len(part)
        return method(self._fitted.features[:0]) if output is None else output

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.string = True
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        attributes = dict(vars(self))
        fitted = attributes.pop("_fitted", None)
        return {
            "format_version": PICKLE_VERSION,
            "attributes": attributes,
            "fitted": None if fitted is None else fitted.to_state(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format_version"] > PICKLE_VERSION:
            raise InputError(
                f"this classifier was saved in format {state['format_version']}, and this release "
                f"reads up to {PICKLE_VERSION}. Upgrade somtab."
            )
        # Defaults come first, for parameters that did not exist when it was saved.
        self.__dict__.update(vars(SOMTabClassifier()), **state["attributes"])
        if state["fitted"] is not None:
            self._fitted = Fitted.from_state(state["fitted"])


def _generator(random_state: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise InputError(
            f"random_state must be None, a RandomState or a whole number from 0 to 2**32 - 1, not {random_state!r}."
        ) from error


def _positive_integer(name: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of at least 1, not {value!r}.")
    return int(value)
