"""A file's target column: whether it holds classes or numbers."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from somtab.config.base import TaskKind
from somtab.errors import InputError
from somtab.tables.parse.categories import read_labels
from somtab.tables.parse.column import RawColumn
from somtab.tables.parse.kinds import Feature, judge, present_cells
from somtab.tables.parse.numbers import read_numbers
from somtab.tables.parse.options import ReadOptions
from somtab.tables.parse.text import quoted, text_array

MANY_CLASSES = 100
"""Beyond this many classes, a target needs two rows a class on average to be believed."""
_MOST_FRACTIONAL_CLASSES = 12
"""Half-star ratings are classes. More distinct fractions than this are measurements."""


def read_target(
    parts: Sequence[RawColumn], options: ReadOptions, exact: bool, task: TaskKind | None
) -> list[pd.Series] | Feature:
    """Each file's labels, or the column as numbers. With no `task`, it is numbers only if it cannot be classes."""
    first = parts[0]
    if task == "regression" and exact:
        raise InputError(f"--categorical names the target, {first.name!r}, but regression needs it as numbers.")
    if task != "regression":
        said = [len(part.source.warnings) for part in parts]
        labels = read_labels(parts, options.na, exact)
        if task or exact or first.declared == "category" or not _cannot_be_classes(labels[0]):
            return labels
        for part, count in zip(parts, said, strict=True):
            del part.source.warnings[count:]  # they are about the spelling of classes
    return _as_numbers(parts, options)


def sort_classes(words: Iterable[str]) -> tuple[list[str], np.ndarray | None]:
    """The words sorted, by value if all are numbers, and in that case their values too."""
    ordered = sorted(words)
    numbers = read_numbers(text_array(ordered)).values(0)
    if np.isnan(numbers).any():
        return ordered, None
    return [ordered[index] for index in np.argsort(numbers, kind="stable")], np.sort(numbers)


def is_continuous(numbers: np.ndarray | None) -> bool:
    """Whether these distinct values are too many fractions to be classes."""
    return numbers is not None and len(numbers) > _MOST_FRACTIONAL_CLASSES and bool((numbers != numbers.round()).any())


def _cannot_be_classes(labels: pd.Series) -> bool:
    words = labels.dropna().unique()
    numbers = read_numbers(text_array(words)).values(0)
    too_many = len(words) > MANY_CLASSES and 2 * len(words) > labels.count()
    # A stray word among many numbers is then reported with its line.
    return (too_many and np.isnan(numbers).mean() < 0.5) or (not np.isnan(numbers).any() and is_continuous(numbers))


def _as_numbers(parts: Sequence[RawColumn], options: ReadOptions) -> Feature:
    first, *others = (replace(part, declared=None) if part.declared == "category" else part for part in parts)
    feature = judge([first, *(_without_words(part, options) for part in others)], options)
    if feature.kind != "number":
        words = present_cells(first, options.na) & ~read_numbers(first.text).valid
        raise InputError(
            f"{first.cite(words.argmax())} is not a number in the column's one unit, as regression needs. "
            "Correct it, choose another --target, or use --task classification."
        )
    if (infinite := np.isinf(feature.readings[0].values(0))).any():
        raise InputError(f"{first.cite(infinite.argmax())} is infinite. Correct it, or leave the cell empty.")
    return feature


def _without_words(column: RawColumn, options: ReadOptions) -> RawColumn:
    """The queries' target serves only for scores, so a placeholder in it must not stop the predictions."""
    words = present_cells(column, options.na) & ~np.isfinite(read_numbers(column.text).values(0))
    if not words.any():
        return column
    shown = quoted(column.text.filter(words).unique().to_pylist(), 3)
    column.source.warn(column.lines[words], f"the target is {shown}, which is not a number, so it is not scored.")
    return RawColumn(column.name, column.source, column.lines, pc.if_else(words, "", column.text))
