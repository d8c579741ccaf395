"""Columns that tell rows apart and say nothing about them: identifiers, free text and row counters."""

import re

import numpy as np
import pandas as pd

FEW_VALUES = 10
"""Up to this many distinct values are never an identifier."""
IDENTIFIER_SHARE = 0.8
"""Text is an identifier or free text when this share of the rows have a value of their own."""
SHORTEST_COUNTER = 32
"""A shorter run may be the hours of a day, the days of a month or the doses of an experiment."""
COUNTED_ROWS = 5_000
"""A counter is known by this many rows at the table's top."""

_YEARS = (1600, 2100)
_ENDS_OF_CYCLES = {51, 52, 53, 59, 60, 95, 96, 167, 168, 359, 360, 364, 365, 366}
_STEPS = {*range(1, 11), 100, 1000}
_IDENTIFIER_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uid|key)|id[\W_].*|index|idx|unnamed: \d+|#|n[or]\.?"
    r"|(row|s[lr]?|serial|record)[\W_]*(id|no|nr|number)\.?|row)|.*[a-z]I[dD]"
)
_TIME_NAME = re.compile(r"(?i)t|(.*[\W_])?(time|second|minute|hour|day|week|month|quarter|year|period)s?([\W_].*)?")


def is_free_text(codes: np.ndarray) -> bool:
    """Whether so few of a category's levels repeat that nothing can be learnt about them."""
    counts = np.bincount(codes.astype(np.int64))
    return len(counts) > FEW_VALUES and bool((counts == 1).sum() >= IDENTIFIER_SHARE * len(codes))


def names_an_identifier(name: object) -> bool:
    """Whether the name is one such as `id`, `user_id` or `Sl. No`."""
    return _IDENTIFIER_NAME.fullmatch(str(name).strip()) is not None


def is_named_identifier(name: object, values: np.ndarray) -> bool:
    """Distinct integers in no order may be a measurement, so the name has to say that they are not."""
    named = names_an_identifier(name)
    return bool(named and len(np.unique(values)) == len(values) > FEW_VALUES and (values == np.round(values)).all())


def may_count_rows(name: object, values: np.ndarray) -> bool:
    """Whether these are whole numbers of a wide range that are not time, which also advances a step a row."""
    if (np.floor(values) < values).any():
        return False
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    years = _YEARS[0] <= low and high < _YEARS[1]
    return bool(high >= low + SHORTEST_COUNTER - 1 and not years and not _TIME_NAME.fullmatch(str(name).strip()))


def counts_rows(values: np.ndarray, table: pd.DataFrame) -> bool:
    """Whether a column of the table goes up, or down, by the same step from row to row.

    Rows may have been deleted or repeated, and files joined. A measurement by which the table is sorted differs:
    where its values lie so close that many steps are equal, many are shared by several rows as well.
    """
    values = values[np.isfinite(values)]
    distinct = pd.unique(values)
    if len(distinct) < SHORTEST_COUNTER:
        return False
    steps = np.diff(distinct)
    steps *= np.sign(np.sign(steps).sum())
    if (steps > 0).mean() < 0.9:
        return False
    step = steps[steps > 0].min()
    if step not in _STEPS or (steps == step).mean() < 0.4:
        return False
    if len(distinct) >= 0.95 * len(values):
        return True
    restarts = np.flatnonzero(np.diff(values) != 1)
    if len(restarts) < 10 and (values[restarts + 1] <= 1).all() and values.max() not in _ENDS_OF_CYCLES:
        return True
    return 10 * len(distinct) >= len(values) and len(distinct) >= 0.95 * len(table.astype(str).drop_duplicates())
