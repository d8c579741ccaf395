"""Rows that stand in a table more than once: copies, or cases that happen to be alike?

A network takes each copy for fresh evidence and grows too sure, so copies are merged. In a table of a few discrete
columns, though, how often a row occurs is the evidence, and its repeats must stay.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from somtab.inference.class_tree import Indices
from somtab.tables.scaling import Values

NATURAL_SHARE = 0.1
"""Repeats are natural when this share of them disagree on the target, or when chance gives a row this many twins."""
FEWEST_FOR_A_FACTOR = 30
"""Among this many distinct rows, a factor that all their counts share is no coincidence."""
_FEW_VALUES = 10


@dataclass(frozen=True)
class Merged:
    """The context's rows, in an order that depends only on their contents."""

    rows: Indices
    """Positions among the given rows. A row that repeats by nature is named as often as it counts."""
    weights: Values
    certainty: Values
    """For a query equal to the row, the share of the answer that the row's merged copies decide."""


def merge_repeats(
    features: Values, categorical: NDArray[np.bool_], targets: NDArray[Any], weights: Values | None, most: int
) -> Merged:
    """Decide how often each distinct row enters a context of at most `most` rows.

    Whole-number weights on distinct rows are counts, and give the same context as repeating the rows.
    """
    alike = number_rows(features)
    _, first, cell = np.unique(number_rows(targets[:, None], alike), return_index=True, return_inverse=True)
    masses, counts, alike = np.bincount(cell, weights).astype(np.float64), np.bincount(cell), alike[first]
    if weights is not None and len(first) == len(cell):
        counts = _without_common_factor(_as_counts(masses))
    certainty = np.zeros(len(first))
    if counts.max() == 1:
        return Merged(first, masses, certainty)

    kept = _without_common_factor(counts)
    disagreeing, repeated = (np.bincount(alike) > 1).sum(), (np.bincount(alike, kept) > 1).sum()
    distinct = features[first[np.unique(alike, return_index=True)[1]]]
    if disagreeing < NATURAL_SHARE * repeated and _chance_twins(distinct, categorical) < NATURAL_SHARE:
        kept = np.where(np.bincount(alike)[alike] > 1, kept, 1)
    if kept.sum() > most:
        kept = 1 + (kept - 1) * (most - len(kept)) // (kept.sum() - len(kept))
    if not disagreeing:
        certainty = 1 - kept / counts
    return Merged(first.repeat(kept), (masses / kept).repeat(kept), certainty.repeat(kept))


def number_rows(table: NDArray[Any], start: Indices | None = None) -> Indices:
    """Number the distinct rows in sorted order, within the groups of `start`. Gaps are equal to each other."""
    numbers = np.zeros(len(table), dtype=np.int64) if start is None else start
    for column in table.T:
        if numbers.max() == len(table) - 1:
            break
        ranks = np.unique(column, return_inverse=True)[1]
        numbers = np.unique(numbers * len(table) + ranks, return_inverse=True)[1]
    return numbers


class Twins:
    """Finds the context row that a query equals, among those whose copies were merged."""

    def __init__(self, features: Values, certainty: Values) -> None:
        rows = np.flatnonzero(certainty)
        self._rows = dict(zip(_keys(features[rows]), rows.tolist(), strict=True))

    def find(self, queries: Values) -> tuple[Indices, Indices]:
        """The queries that have a twin, and their twins."""
        found = np.array([self._rows.get(key, -1) for key in _keys(queries)] if self._rows else [], dtype=np.int64)
        return np.flatnonzero(found >= 0), found[found >= 0]


def _keys(rows: Values) -> list[bytes]:
    return [row.tobytes() for row in np.where(np.isnan(rows), np.nan, rows + 0.0)]  # one NaN, and one zero


def _without_common_factor(counts: Indices) -> Indices:
    return counts // np.gcd.reduce(counts) if len(counts) >= FEWEST_FOR_A_FACTOR else counts


def _as_counts(weights: Values) -> Indices:
    """Whole numbers, or whole multiples of the least, as they are. Any other weights stand for one row each."""
    for counts in (weights, weights / max(weights.min(), 1e-9 * weights.max())):
        if counts.max() < 1e9 and np.allclose(counts, counts.round(), rtol=1e-9, atol=0):
            return counts.round().astype(np.int64)
    return np.ones(len(weights), dtype=np.int64)


def _chance_twins(distinct: Values, categorical: NDArray[np.bool_]) -> float:
    """How many equal rows a row would have on average if the columns were independent."""
    twins = np.full(len(distinct), float(len(distinct)))
    for column, coded in zip(distinct.T, categorical, strict=True):
        _, index, counts = np.unique(column, return_inverse=True, return_counts=True)
        # A measurement's value is likely to recur only as far as other rows have it too.
        twins *= (counts[index] - (not coded and len(counts) > _FEW_VALUES)) / len(distinct)
    return float(twins.mean())
