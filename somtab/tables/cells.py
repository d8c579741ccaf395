"""What a cell means, whatever dtype holds it: ``1``, ``1.0``, ``True`` and ``"1"`` are the same."""

from __future__ import annotations

import datetime as dt
import numbers
import re
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from somtab.errors import InputError
from somtab.tables.dates import Instant, instant_from_text, instant_of, seconds_since_epoch

Cell = int | float | Instant | str | None

_EXACT_INTEGERS = 2**53
_INTEGER = re.compile(r"[+-]?[0-9]{1,40}")
_NUMBER = re.compile(r"[+-]?(([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?|inf|infinity)", re.I)
# What a missing value or a boolean becomes when a column is converted to text.
_SPELLED: dict[str, Cell] = {"": None, "nan": None, "<na>": None, "nat": None}
_SPELLED |= {"true": 1, "false": 0}


@dataclass(frozen=True)
class Cells:
    """A column taken apart. A row is a number, an instant, a text, or missing."""

    values: NDArray[np.float64]
    """Numbers less ``origin``, and instants in seconds; NaN in the other rows."""
    is_instant: NDArray[np.bool_]
    text_index: NDArray[np.intp]
    """Each row's place in ``texts``, or -1."""
    texts: list[str] = field(default_factory=list)
    origin: int = 0
    """Zero, unless the column holds integers that float64 could not tell apart."""


def read_cells(column: pd.Series, name: object, origin: int | None = None, date_format: str | None = None) -> Cells:
    """Take a column apart. Queries are read with the context's ``origin`` and ``date_format``."""
    kind = column.dtype.kind
    if kind == "c":
        raise InputError(f"Complex data not supported: split column {name!r} into real columns.")
    no_text = np.full(len(column), -1, dtype=np.intp)
    if kind == "M" and not isinstance(column.dtype, pd.ArrowDtype):
        seconds = seconds_since_epoch(column)
        return Cells(seconds, ~np.isnan(seconds), no_text)
    if kind in "biuf" and not origin:
        with np.errstate(over="ignore"):
            values = column.to_numpy(dtype=np.float64, na_value=np.nan)
        if kind == "f" or not (np.abs(values) >= _EXACT_INTEGERS).any():
            return Cells(values, np.zeros(len(column), dtype=bool), no_text)
    return _read_distinct_cells(column, origin, date_format)


def _read_distinct_cells(column: pd.Series, origin: int | None, date_format: str | None) -> Cells:
    """The general case: interpret each distinct value once."""
    objects = column.astype(object).to_numpy()
    try:
        index, distinct = pd.factorize(objects)
    except TypeError:  # lists and dictionaries cannot be hashed, so they count by their text
        hashable = [x if pd.api.types.is_hashable(x) else str(x) for x in objects]
        index, distinct = pd.factorize(np.fromiter(hashable, dtype=object))
    # factorize gives missing rows the index -1, which picks the None at the end.
    cells = [*(_interpret(value, date_format) for value in distinct), None]
    if origin is None:
        origin = _choose_origin(cells)
    texts = sorted({cell for cell in cells if isinstance(cell, str)})
    place = {text: position for position, text in enumerate(texts)}
    return Cells(
        values=np.array([_as_float(cell, origin) for cell in cells])[index],
        is_instant=np.array([isinstance(cell, Instant) for cell in cells])[index],
        text_index=np.array([place[c] if isinstance(c, str) else -1 for c in cells])[index],
        texts=texts,
        origin=origin,
    )


def _interpret(value: Any, date_format: str | None) -> Cell:
    if isinstance(value, bytes):
        value = value.decode("utf-8", errors="backslashreplace")
    if isinstance(value, str):
        return _interpret_text(str(value).strip(), date_format)
    if isinstance(value, dt.timedelta | np.timedelta64):
        return float(pd.Timedelta(value) / pd.Timedelta(seconds=1))
    if isinstance(value, numbers.Integral | np.bool_):
        return int(value) if abs(int(value)) < 10**300 else float(Decimal(int(value)))
    if isinstance(value, numbers.Real | Decimal):
        return float(value)
    if isinstance(value, dt.date | dt.time | np.datetime64 | pd.Period):
        return instant_of(value)
    if isinstance(value, pd.Interval):
        return _interpret(value.mid, date_format)
    return str(value)


def _interpret_text(text: str, date_format: str | None) -> Cell:
    if text.lower() in _SPELLED:
        return _SPELLED[text.lower()]
    if _INTEGER.fullmatch(text):
        return int(text)
    if _NUMBER.fullmatch(text):
        return float(text)
    instant = instant_from_text(text, date_format)
    return text if instant is None else instant


def _choose_origin(cells: list[Cell]) -> int:
    integers = sorted({cell for cell in cells if isinstance(cell, int)})
    middle = integers[len(integers) // 2] if integers else 0
    # Rounded to a float, so that integers and floats are shifted by the same amount.
    return int(float(middle)) if abs(middle) >= _EXACT_INTEGERS else 0


def _as_float(cell: Cell, origin: int) -> float:
    if cell is None or isinstance(cell, str):
        return np.nan
    return float(cell) if isinstance(cell, Instant) else float(cell - origin)
