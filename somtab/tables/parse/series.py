"""A frame's column as cells, whatever dtype holds it: `1`, `1.0`, `True` and `"1"` are the same."""

import datetime as dt
import numbers
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from somtab.errors import InputError
from somtab.tables.parse.column import Kind, Provenance, RawColumn
from somtab.tables.parse.numbers import EXACT_INTEGERS
from somtab.tables.parse.text import TEXT, text_array, tidy

_QUANTITIES = ("interval", "period", "date", "datetime", "datetime64", "time", "timedelta", "timedelta64")
"""Categories of these types are read by their values."""


def plain_numbers(series: pd.Series) -> np.ndarray | None:
    """The values, if the dtype says that they are numbers and float64 holds them. Such a column needs no parsing."""
    kind = series.dtype.kind
    if kind not in "biuf":
        return None
    if isinstance(series.dtype, np.dtype):
        with np.errstate(over="ignore"):
            values = series.to_numpy().astype(np.float64)
    else:
        values = series.to_numpy(dtype=np.float64, na_value=np.nan)
    return values if kind == "f" or not (np.abs(values) >= EXACT_INTEGERS).any() else None


def column_of(series: pd.Series, name: object, source: Provenance | None = None) -> RawColumn:
    """The series as a file's reader would hand it over. Rows are counted from 0."""
    source = source or frame_source()

    def column(cells: pa.Array, stored: np.ndarray | None = None, declared: Kind | None = None) -> RawColumn:
        return RawColumn(str(name), source, np.arange(len(series)), cells, stored, declared)

    dtype = series.dtype
    if dtype.kind == "c":
        raise InputError(f"Complex data not supported: split column {name!r} into real columns.")
    if (values := plain_numbers(series)) is not None:
        return column(pa.array(values + 0.0, from_pandas=True), values, "number")
    if dtype.kind == "M" and not isinstance(dtype, pd.ArrowDtype):
        moments = series.to_numpy(dtype="datetime64[us]")
        return column(pa.array(moments), _seconds(moments), "date")
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.inferred_type not in _QUANTITIES:
        words = column_of(dtype.categories.to_series(), name).text
        codes = series.array.codes
        coded = column(words.take(pa.array(codes, mask=codes < 0)).fill_null(""), declared="category")
        return replace(coded, order=words.to_pylist()) if dtype.ordered else coded
    if pd.api.types.infer_dtype(series) == "string":
        with suppress(UnicodeError, pa.ArrowException):  # a lone surrogate, or a gap that Arrow does not know
            cells = pa.array(series, TEXT, from_pandas=True)
            return column(_tidy(cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells))
    return column(*_objects(series.astype(object).to_numpy()))


def frame_source() -> Provenance:
    """Where the cells of a table in memory come from."""
    return Provenance("the table", "row", is_file=False)


def _tidy(cells: pa.Array) -> pa.Array:
    """Tidy text, with the words that booleans become in a file as 0 and 1."""
    cells = tidy(cells)
    truth = pc.index_in(pc.ascii_lower(cells), text_array(("false", "true")))
    return cells if truth.null_count == len(cells) else pc.coalesce(truth.cast(TEXT), cells)


def _objects(objects: np.ndarray) -> tuple[pa.Array, np.ndarray, Kind | None]:
    """Any mixture of values, each distinct one converted once."""
    try:
        index, distinct = pd.factorize(objects)
    except TypeError:  # lists and dictionaries cannot be hashed, so they count by their text
        index, distinct = pd.factorize(
            np.fromiter((x if pd.api.types.is_hashable(x) else str(x) for x in objects), object)
        )
    values = [_plain(value) for value in distinct]
    # factorize gives missing rows the index -1, which picks the entry that is added at the end.
    cells = _tidy(text_array([*(_text(value) for value in values), ""])).take(index % (len(values) + 1))
    if values and all(isinstance(value, np.datetime64) for value in values):
        return cells, _seconds(np.array([*values, None], dtype="datetime64[us]"))[index], "date"
    stored = [float(value) if isinstance(value, float | Decimal) else np.nan for value in values]
    return cells, np.array([*stored, np.nan])[index], None


def _plain(value: Any) -> object:
    """The value as a number, a moment in UTC, or something to be read by its text."""
    if isinstance(value, pd.Interval):
        value = value.mid
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, dt.timedelta | np.timedelta64):
        return pd.Timedelta(value) / pd.Timedelta(seconds=1)
    if isinstance(value, dt.datetime) and value.tzinfo:
        value = value.astimezone(dt.UTC).replace(tzinfo=None)
    if isinstance(value, dt.date | np.datetime64):
        return np.array(value, dtype="datetime64[us]")[()]
    if isinstance(value, numbers.Integral | np.bool_):
        return Decimal(int(value))  # str() refuses an int of thousands of digits
    return float(value) if isinstance(value, numbers.Real | Decimal) else value


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float):
        return repr(float(value) + 0.0).removesuffix(".0")
    return str(value).encode(errors="backslashreplace").decode()


def _seconds(moments: np.ndarray) -> np.ndarray:
    return np.where(np.isnat(moments), np.nan, moments.astype(np.int64) / 1e6)
