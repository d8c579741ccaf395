"""Checks of the network's inputs. They read shapes only, so a GPU never has to wait for them."""

from torch import Tensor

from somtab.errors import InputError


def check_context(X: Tensor, y_context: Tensor, n_features: Tensor | None) -> None:
    """Refuse a table and labels that do not belong together."""
    if X.ndim != 3 or 0 in X.shape:
        raise InputError(f"X must be [tasks, rows, features], none empty, not {list(X.shape)}.")
    tasks, rows, _ = X.shape
    if y_context.ndim != 2 or len(y_context) != tasks or not 1 <= y_context.shape[1] <= rows:
        raise InputError(f"y_context must be [{tasks}, 1 to {rows}] for this X, not {list(y_context.shape)}.")
    if n_features is not None and n_features.shape != (tasks,):
        raise InputError(f"n_features must be [{tasks}], not {list(n_features.shape)}.")


def check_queries(X_query: Tensor, context_shape: tuple[int, ...]) -> None:
    """Refuse queries that do not fit the context."""
    tasks, _, features = context_shape
    if X_query.ndim != 3 or X_query.shape[::2] != (tasks, features) or not X_query.shape[1]:
        raise InputError(
            f"X_query must be [{tasks}, 1 or more rows, {features}] for this context, not {list(X_query.shape)}."
        )
