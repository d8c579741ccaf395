"""Columns of an estimator that was pickled in format 1, which read their queries as they did then."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from somtab.tables.coding import CATEGORICAL, DATETIME, Coding, Encoded
from somtab.tables.parse.column import RawColumn
from somtab.tables.parse.dates import read_dates, read_times
from somtab.tables.parse.kinds import present_cells
from somtab.tables.parse.numbers import PLAIN, read_numbers
from somtab.tables.parse.series import column_of
from somtab.tables.parse.text import among, matches, text_array, tidy


@dataclass(frozen=True)
class CodingV1(Coding):
    """Only plain numbers are numbers, dates follow one format, and categories match exactly."""

    date_format: str | None = None
    numbers: list[float] = field(default_factory=list)
    """The categories that are numbers or dates. They take the first codes."""

    @property
    def levels(self) -> int:
        """How many codes a category has in the context, and 0 for any other column."""
        size = len(self.numbers) + len(self.texts)
        return size + (self.missing_code == size) if self.kind == CATEGORICAL else 0

    def read(self, series: pd.Series) -> Encoded:
        """Encode queries."""
        column = column_of(series.astype(object) if series.dtype == "category" else series, self.name)
        plain = matches(column.text, f"{PLAIN}|(?i:[+-]?inf(?:inity)?)")
        numbers = self._less_origin(np.where(plain, read_numbers(column.text).first, np.nan), column)
        moments = self._moments(column)
        known = {word: place for place, word in enumerate(tidy(text_array(self.texts)).to_pylist())}
        places = np.array([known.get(word, -1) for word in column.text.to_pylist()])
        if self.kind == CATEGORICAL:
            found = pd.Index(self.numbers, dtype=np.float64).get_indexer(np.where(plain, numbers, moments))
            cases = [found >= 0, places >= 0, among(column.text, ("", "nan", "<na>", "nat"))]
            return np.select(cases, [found, places + len(self.numbers), self.missing_code], self.unseen_code).astype(
                float
            )
        values, other, other_name = (
            (moments, numbers, "a number") if self.kind == DATETIME else (numbers, moments, "a date")
        )
        expected = (places >= 0) | (~np.isnan(other) & (other_name in known))
        self._object_to(column, present_cells(column) & np.isnan(values) & ~expected)
        return values

    def _moments(self, column: RawColumn) -> Encoded:
        if column.declared is not None and column.stored is not None:
            return np.where(column.declared == "date", column.stored, np.nan)
        iso = matches(column.text, r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
        moments = np.where(iso, read_dates(column.text).first, read_times(column.text).first)
        if self.date_format:
            parsed = pd.to_datetime(column.text.to_pandas(), format=self.date_format, errors="coerce", utc=True)
            moments = np.where(np.isnan(moments), (parsed - pd.Timestamp(0, tz="UTC")).dt.total_seconds(), moments)
        return moments
