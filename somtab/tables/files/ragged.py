"""Rows with more or fewer cells than the table has columns."""

import re

import numpy as np

from somtab.errors import InputError
from somtab.tables.files.grid import Grid
from somtab.tables.files.header import Sample, classify, usual_length
from somtab.tables.parse.numbers import PLAIN
from somtab.tables.parse.text import quoted

_TWO_NUMBERS = re.compile(rf"({PLAIN})\s+({PLAIN})")
_THOUSANDS = re.compile(r"[+-]?\d{1,3} \d{3}(\.\d*)?")
_MOST_MENDED = 1000


def check_rows(grid: Grid, rows: np.ndarray, width: int) -> dict[int, list[str]]:
    """Refuse rows whose cells may be in the wrong columns; return those that could be mended."""
    if not len(rows):
        return {}
    long = rows[grid.used[rows] > width]
    if len(long):
        raise _misfit(grid, long, width, "Put quotes round a value that holds the delimiter, or use --delimiter.")
    usual = max(usual_length(grid, rows), width)
    odd = (grid.lengths[rows] < width) | (grid.lengths[rows] > usual)
    if width == 1 or not odd.any():
        return {}

    mended = {}
    for row in rows[grid.lengths[rows] == width - 1][:_MOST_MENDED]:
        if cells := _with_lost_delimiter(grid, row):
            mended[int(row)] = cells
    rest = rows[odd & ~np.isin(rows, list(mended))]
    shifted = _shifted(grid, rest, rows[~odd], width)
    if len(shifted):
        raise _misfit(grid, shifted, width, "Its values do not fit their columns: add or remove a delimiter.")
    grid.source.warn(
        grid.lines[rest[grid.lengths[rest] < width]],
        f"fewer than {width} cells; took the last ones as missing.",
    )
    return mended


def _misfit(grid: Grid, rows: np.ndarray, width: int, advice: str) -> InputError:
    text = (grid.source.delimiter or ",").join(grid.row(rows[0]))
    return InputError(
        f"{grid.source.at(grid.lines[rows])}: {quoted([text])} has {grid.lengths[rows[0]]} cells, "
        f"but the table has {width} columns. {advice}"
    )


def _with_lost_delimiter(grid: Grid, row: int) -> list[str] | None:
    """Mend a row that is one cell short and has exactly one cell with two numbers in it."""
    cells = grid.row(row)
    pairs = [
        position
        for position, cell in enumerate(cells)
        if _TWO_NUMBERS.fullmatch(cell) and not _THOUSANDS.fullmatch(cell)
    ]
    if len(pairs) != 1:
        return None
    (position,) = pairs
    left, right = cells[position].split()
    grid.source.warn(
        grid.lines[row],
        f"one cell short; read {cells[position]!r} as the two values {left} and {right}.",
    )
    return [*cells[:position], left, right, *cells[position + 1 :]]


def _shifted(grid: Grid, odd: np.ndarray, sound: np.ndarray, width: int) -> np.ndarray:
    """The odd rows that have a word in a column of numbers, or a number in a column of words."""
    if not len(sound) or not len(odd):
        return odd[:0]
    sample = Sample.of(grid, sound, width)
    wrong = np.zeros(len(odd), dtype=bool)
    for index, position in enumerate(sample.positions):
        value, word = classify(grid.column(position, odd))
        values, words = sample.value[:, index].any(), sample.word[:, index].any()
        if values != words:
            wrong |= word if values else value
    return odd[wrong]
