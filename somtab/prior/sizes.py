"""The size of a task, which is known before any of its data is made."""

from collections.abc import Sequence
from typing import NamedTuple

from somtab.config.training import StageConfig


class Shape(NamedTuple):
    """Rows, features and context rows."""

    rows: int
    features: int
    n_context: int


def shape_at(
    stage: StageConfig,
    point: Sequence[float],
    least: int,
    rows: int | None = None,
    features: int | None = None,
    n_context: int | None = None,
) -> Shape:
    """The shape at a `point` of the unit cube, within a stage's ranges. Sizes that are given stay as they are.

    The context and the queries each keep `least` rows, whatever the context fraction.
    """
    (short, long), (narrow, wide), (low, high) = stage.rows, stage.features, stage.context_fraction
    length, width, split = point
    fraction = low + split * (high - low)
    if rows is None and n_context is not None:
        rows = max(round(n_context / fraction), n_context + least)
    rows = round(short * (long / short) ** length) if rows is None else rows
    features = narrow + int(width * (wide - narrow + 1)) if features is None else features
    n_context = min(max(round(rows * fraction), least), rows - least) if n_context is None else n_context
    return Shape(int(rows), int(features), int(n_context))
