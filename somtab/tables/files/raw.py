"""A file's cells before they are given a meaning."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from somtab.tables.files.cells import TEXT, fold, tidy, to_mask

Kind = Literal["number", "date", "category"]


@dataclass
class Source:
    """One file: how it was saved, and what its reader has to tell the user."""

    name: str
    unit: str = "line"
    delimiter: str | None = None
    form: list[str] = field(default_factory=list)
    """Plain facts, such as the encoding."""
    warnings: list[str] = field(default_factory=list)
    """Whatever was skipped, mended or assumed."""

    def at(self, lines: int | Sequence[int] | np.ndarray) -> str:
        """A place for a message, such as `a.csv, lines 3, 9`."""
        numbers = np.atleast_1d(lines)
        shown = ", ".join(str(number) for number in numbers[:5])
        more = f" and {len(numbers) - 5:,} more" if len(numbers) > 5 else ""
        return f"{self.name}, {self.unit}{'s' if len(numbers) > 1 else ''} {shown}{more}"

    def warn(self, lines: int | Sequence[int] | np.ndarray, message: str) -> None:
        """Record a warning about these lines, if there are any."""
        if np.size(lines):
            self.warnings.append(f"{self.at(lines)}: {message}")


@dataclass
class Column:
    """One column of one file."""

    name: str
    source: Source
    lines: np.ndarray
    cells: pa.Array
    """Tidy text with "" for an empty cell, or else numbers as the file stores them."""
    stored: np.ndarray | None = None
    """Values that need no parsing (dates as seconds since 1970); NaN where the text decides."""
    declared: Kind | None = None
    repeats: str | None = None
    """The name in the file, if an earlier column has it too."""

    @cached_property
    def text(self) -> pa.Array:
        """Every cell as text."""
        if self.cells.type == TEXT:
            return self.cells
        return self.cells.cast(TEXT).fill_null("")

    def cite(self, row: int | np.integer) -> str:
        """A cell for a message: its file, line, value and column."""
        value = self.text[int(row)].as_py()[:60]
        return f"{self.source.at(self.lines[row])}: {value!r} in column {self.name!r}"

    def is_constant(self) -> bool:
        """Whether every cell is the same."""
        return len(self.text.unique()) <= 1

    def is_empty(self) -> bool:
        """Whether no cell holds anything."""
        return not pc.any(pc.not_equal(self.text, "")).as_py()


@dataclass
class RawTable:
    """A file's data rows, in columns."""

    source: Source
    columns: list[Column]
    lines: np.ndarray
    named: bool = True
    """False when the file has no header."""

    def words(self) -> set[str]:
        """The distinct text cells, without letter case."""
        columns = (column.cells for column in self.columns if column.cells.type == TEXT)
        return {fold(cell) for cells in columns for cell in cells.unique().drop_null().to_pylist()}


class Grid:
    """Rows of tidy cells of any lengths, as a text file or a sheet holds them."""

    def __init__(self, source: Source, rows: pa.Array, lines: np.ndarray, stored: np.ndarray | None = None) -> None:
        self.source = source
        self.lines = lines
        self.stored = stored
        """A sheet's numbers, one for each cell."""
        self.cells = tidy(rows.flatten())
        self.lengths = pc.list_value_length(rows).to_numpy().astype(np.int64)
        self.starts = np.cumsum(self.lengths) - self.lengths
        running = np.concatenate([[0], np.cumsum(to_mask(pc.not_equal(self.cells, "")))])
        self.filled = running[self.starts + self.lengths] - running[self.starts]
        """How many cells of each row hold something."""
        ends = np.searchsorted(running, running[self.starts + self.lengths])
        self.used = np.where(self.filled > 0, ends - self.starts, 0)
        """Each row's length without the empty cells at its end."""
        self.marked_empty: list[int] = []
        """Rows written as "", which is how a single column's missing value differs from a blank line."""

    def row(self, index: int) -> list[str]:
        """One row's cells."""
        return self.cells.slice(self.starts[index], self.lengths[index]).to_pylist()

    def column(self, position: int, rows: np.ndarray) -> pa.Array:
        """One column's cells in those rows, with "" where a row is too short."""
        places = pa.array(self.starts[rows] + position, mask=self.lengths[rows] <= position)
        return self.cells.take(places).fill_null("")

    def stored_column(self, position: int, rows: np.ndarray) -> np.ndarray | None:
        """One column's stored numbers in those rows. A sheet's rows are equally long."""
        return None if self.stored is None else self.stored[self.starts[rows] + position]
