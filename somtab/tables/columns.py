"""Deciding from the context what kind a column is, and turning its cells into numbers."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from somtab.errors import InputError
from somtab.tables.cells import Cells, read_cells
from somtab.tables.dates import find_date_format
from somtab.tables.frames import Name, quote

NUMERIC, CATEGORICAL, DATETIME = "numeric", "categorical", "datetime"

FEW_VALUES = 10
"""Up to this many distinct values can be categories, whatever they look like."""
FEW_STRAYS = 3
"""With more distinct texts than this among its numbers, a column can be expected to have new ones."""
IDENTIFIER_SHARE = 0.8
"""Text is an identifier or free text when this share of the rows have a value of their own."""

# These mean "missing" among numbers and dates only. Among texts, "NA" may well be Namibia.
_PLACEHOLDERS = frozenset({"?", "-", "--", ".", "na", "n/a", "#n/a", "null", "none", "missing"})
_OTHER_KIND = {NUMERIC: "a date", DATETIME: "a number"}
_IDENTIFIER_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uid|key)|id[\W_].*|index|idx|row([\W_]?(id|no|number))?|unnamed: \d+)"
    r"|.*[a-z]I[dD]"
)


@dataclass(frozen=True)
class Column:
    """All that was learnt about one column, in plain values that can be stored."""

    name: Name
    kind: str
    """``numeric``, ``categorical``, ``datetime``, or ``ignored:`` and the reason."""
    origin: int = 0
    date_format: str | None = None
    numbers: list[float] = field(default_factory=list)
    """The categories that are numbers. They take the first codes."""
    texts: list[str] = field(default_factory=list)
    """The categories that are text, or the stray texts among numbers or dates."""
    missing_code: float = 0.0
    unseen_code: float = 0.0

    @property
    def ignored(self) -> bool:
        """Whether the model never sees this column."""
        return self.kind.startswith("ignored")

    def read(self, column: pd.Series) -> NDArray[np.float64]:
        """Encode a column of queries."""
        return self.encode(read_cells(column, self.name, self.origin, self.date_format))

    def encode(self, cells: Cells) -> NDArray[np.float64]:
        """Codes for a categorical column. For the others, values, with NaN where there is none."""
        if self.kind == CATEGORICAL:
            return self._codes(cells)
        other_kind = ~np.isnan(cells.values) & (cells.is_instant != (self.kind == DATETIME))
        self._check_strays(cells, bool(other_kind.any()))
        return np.where(other_kind, np.nan, cells.values)

    def _codes(self, cells: Cells) -> NDArray[np.float64]:
        known = {text: code for code, text in enumerate(self.texts, start=len(self.numbers))}
        table = [*(known.get(text, self.unseen_code) for text in cells.texts), self.missing_code]
        codes = np.array(table, dtype=np.float64)[cells.text_index]
        present = ~np.isnan(cells.values)
        if present.any():
            found = pd.Index(self.numbers, dtype=np.float64).get_indexer(cells.values[present])
            codes[present] = np.where(found >= 0, found, self.unseen_code)
        return codes

    def _check_strays(self, cells: Cells, other_kind: bool) -> None:
        """What counted as missing in the context does so again. Anything else is reported."""
        held, other = ("dates", "numbers") if self.kind == DATETIME else ("numbers", "dates")
        known = set(self.texts)
        strays = [text for text in _real_texts(cells) if text not in known]
        if not strays and (not other_kind or _OTHER_KIND[self.kind] in known):
            return
        found = quote(strays, 3) if strays else other
        fault = f"column {self.name!r} holds {held} in the context, but {found} among the queries."
        if len(known) <= FEW_STRAYS:
            raise InputError(f"{fault} Correct those cells, or leave them empty.")
        warnings.warn(f"{fault} Those cells count as missing.", stacklevel=2)


def fit_column(column: pd.Series, name: Name) -> tuple[Column, Cells]:
    """Learn a column from the context. The result depends on its values, not their order."""
    cells = read_cells(column, name)
    date_format = find_date_format(_real_texts(cells), name) if cells.texts else None
    if date_format:
        cells = read_cells(column, name, date_format=date_format)
    present = ~np.isnan(cells.values)
    distinct = np.unique(cells.values[present])
    strays = _real_texts(cells)
    if not cells.texts and not len(distinct):
        return Column(name, "ignored: empty"), cells
    mostly_values = len(distinct) > FEW_VALUES and len(distinct) >= 2 * len(strays)
    if len(distinct) and (not strays or mostly_values):
        return _fit_values(name, cells, distinct, date_format), cells
    return _fit_categories(name, cells, distinct, date_format), cells


def _fit_values(name: Name, cells: Cells, distinct: NDArray[np.float64], date_format: str | None) -> Column:
    present = ~np.isnan(cells.values)
    count, instants = int(present.sum()), int(cells.is_instant.sum())
    kind = DATETIME if 2 * instants > count else NUMERIC
    if len(distinct) == 1 and present.all():
        return Column(name, "ignored: constant")
    if kind == NUMERIC and _is_numbered_identifier(name, distinct, count):
        return Column(name, "ignored: identifier")
    strays = _real_texts(cells)
    if 0 < instants < count:
        strays.append(_OTHER_KIND[kind])
    if strays:
        warnings.warn(
            f"column {name!r} is {kind}, so {quote(strays, 3)} in it counts as missing",
            stacklevel=2,
        )
    return Column(name, kind, cells.origin, date_format, texts=strays)


def _fit_categories(name: Name, cells: Cells, distinct: NDArray[np.float64], date_format: str | None) -> Column:
    size = len(distinct) + len(cells.texts)
    numbers = distinct.tolist()
    draft = Column(name, CATEGORICAL, numbers=numbers, texts=cells.texts, missing_code=size)
    codes = draft.encode(cells).astype(np.int64)
    counts = np.bincount(codes, minlength=size + 1)
    if np.count_nonzero(counts) == 1:
        return Column(name, "ignored: constant")
    if size > FEW_VALUES and (counts[:size] == 1).sum() >= IDENTIFIER_SHARE * counts[:size].sum():
        return Column(name, "ignored: identifier or free text")
    # A new category lies near the mean, and between two codes so that it is taken for neither.
    unseen = int(codes.sum()) // len(codes) + 0.5
    missing = float(size) if counts[size] else unseen
    return Column(name, CATEGORICAL, cells.origin, date_format, numbers, cells.texts, missing, unseen)


def _is_numbered_identifier(name: Name, distinct: NDArray[np.float64], count: int) -> bool:
    """Distinct integers may be a measurement, so the name has to say that they are not."""
    return (
        len(distinct) == count > FEW_VALUES
        and _IDENTIFIER_NAME.fullmatch(str(name).strip()) is not None
        and bool((distinct == np.round(distinct)).all())
    )


def _real_texts(cells: Cells) -> list[str]:
    return [text for text in cells.texts if text.lower() not in _PLACEHOLDERS]
