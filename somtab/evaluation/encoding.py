"""Turn a data set's columns into what the baselines accept, learning from the context alone."""

from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from somtab.evaluation.data.datasets import Dataset

_EPOCH = pd.Timestamp("1970-01-01", tz="UTC").as_unit("s")
# What `infer_dtype` calls them. Parquet's decimals and dates reach pandas as objects.
_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean")
_DATES = ("datetime64", "datetime", "date")


def as_categories(dataset: Dataset) -> Dataset:
    """Make each column float, or categorical over 0..k-1. Unseen categories become missing.

    Columns are renamed by position, because some libraries refuse certain characters in names.
    """
    context, queries = {}, {}
    for index in range(dataset.X_context.shape[1]):
        pair = _encode(dataset.X_context.iloc[:, index], dataset.X_query.iloc[:, index])
        context[f"x{index}"], queries[f"x{index}"] = pair
    return replace(dataset, X_context=pd.DataFrame(context), X_query=pd.DataFrame(queries))


def as_numbers(dataset: Dataset) -> Dataset:
    """Make each column float, with ordinal codes for categories and NaN for what is missing."""
    coded = as_categories(dataset)
    return replace(dataset, X_context=coded.X_context.astype(float), X_query=coded.X_query.astype(float))


def as_codes(dataset: Dataset) -> Dataset:
    """Make each number a float and each category an integer, with -1 for one that is missing or unseen."""
    coded = as_categories(dataset)
    context, queries = (
        X.assign(**{name: X[name].cat.codes for name in X.select_dtypes("category")})
        for X in (coded.X_context, coded.X_query)
    )
    return replace(dataset, X_context=context, X_query=queries)


def as_complete(dataset: Dataset) -> Dataset:
    """Like `as_categories`, with the context's mean in place of each missing number."""
    coded = as_categories(dataset)
    means = coded.X_context.select_dtypes("float").mean().fillna(0.0)
    return replace(dataset, X_context=coded.X_context.fillna(means), X_query=coded.X_query.fillna(means))


def _encode(context: pd.Series, queries: pd.Series) -> list[np.ndarray | pd.Categorical]:
    kind = infer_dtype(context, skipna=True)
    if kind in _DATES:
        return [_floats(_days(context)), _floats(_days(queries))]
    if kind in _NUMBERS:
        return [_floats(context), _floats(queries)]
    levels = pd.Index(sorted(_texts(context.dropna()).unique()), dtype=object)
    return [_codes(context, levels), _codes(queries, levels)]


def _days(column: pd.Series) -> pd.Series:
    return (pd.to_datetime(column, utc=True) - _EPOCH) / pd.Timedelta(days=1)


def _floats(column: pd.Series) -> np.ndarray:
    values = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)


def _texts(column: pd.Series) -> pd.Series:
    return column.astype(object).astype(str)  # Directly, a category 3 would be spelled 3.0 in a column with gaps.


def _codes(column: pd.Series, levels: pd.Index) -> pd.Categorical:
    codes = np.where(column.isna(), -1, levels.get_indexer(_texts(column)))
    return pd.Categorical.from_codes(codes, categories=pd.Index(range(max(len(levels), 1))))
