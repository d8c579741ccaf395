"""The prior of records: tables as businesses, surveys and clinics keep them. It is not part of the paper.

A row has hidden factors and belongs to groups, such as a shop or a school. Both drive its columns, which then take
everyday shapes. The target either follows from the columns (see `effects`), or comes first and moves the factors.
"""

import math

import numpy as np

from somtab.prior.arrays import Floats, Integers, standardise, unit_rows
from somtab.prior.draws import Draws
from somtab.prior.functions import random_function
from somtab.prior.matrices import activate
from somtab.prior.realism.effects import EFFECTS, Observed, level_effects
from somtab.prior.realism.shapes import SHAPES
from somtab.prior.targets import labels_from_scores
from somtab.prior.task import Draft

# The chance that a table has only measurements, as sensors and images give.
_MEASUREMENTS = {"clusters": 0.55, "smooth": 0.5}
_MEASUREMENTS_ELSE = 0.2


def records_draft(draws: Draws, mechanism: str, classes: int, rows: int, features: int) -> Draft:
    """A task whose target comes about by `mechanism`. `classes` is 0 for a numeric target."""
    config = draws.config.records
    count = min(draws.log_integer(config.groups), features - 1) if draws.chance(config.group_rate) else 0
    groups = [zipf_levels(draws, rows) for _ in range(count)]
    factors = draws.normal(draws.log_integer(config.factors), rows)
    own = draws.normal(features - count, rows)
    labels = None
    if mechanism == "clusters" and classes:
        labels = _move_by_class(draws, factors, own, groups, classes)
    hidden = _mix(draws, factors, own, groups)

    only = ("symmetric", "skewed") if draws.chance(_MEASUREMENTS.get(mechanism, _MEASUREMENTS_ELSE)) else None
    shapes = [_draw_shape(draws, only) for _ in hidden]
    values = [SHAPES[shape](draws, x) for shape, x in zip(shapes, hidden, strict=True)]
    table = np.array([*values, *groups], np.float32)
    categorical = [j for j, shape in enumerate(shapes) if shape == "nominal"] + list(range(len(hidden), features))

    if labels is not None:
        signal = labels.astype(np.float32)
    elif mechanism == "clusters":
        signal = random_function(draws, factors, 1)[0]
    else:
        ordered = classes <= 2 or draws.chance(0.3)
        observed = Observed(table, hidden, categorical)
        scores = standardise(EFFECTS[mechanism](draws, observed, 1 if ordered else classes))
        signal = scores[0]
        if classes:
            sharpness = draws.log_uniform(config.sharpness) * (1 if mechanism == "additive" else 2)
            labels = labels_from_scores(draws, scores, classes, sharpness)
    few_values = sum(shape in ("binary", "ordinal") for shape in shapes)
    info = {"mechanism": mechanism, "groups": count, "categorical_features": len(categorical) + few_values}
    return Draft(signal, lambda: table, info, labels, categorical)


def zipf_levels(draws: Draws, rows: int) -> Integers:
    """Each row's level of a category in which few levels are common and many are rare. The codes have no order."""
    config = draws.config.records
    levels = draws.log_integer((min(config.levels[0], rows), min(config.levels[1], rows)))
    totals = (np.arange(1, levels + 1) ** -draws.uniform(config.zipf_exponent)).cumsum()
    return draws.rng.permutation(levels).take(totals[:-1].searchsorted(draws.unit(rows) * totals[-1]))


def _draw_shape(draws: Draws, only: tuple[str, ...] | None) -> str:
    shapes = draws.config.records.shapes
    return draws.shared_choice(shapes, "shape", only if only and any(getattr(shapes, name) for name in only) else None)


def _move_by_class(draws: Draws, factors: Floats, own: Floats, groups: list[Integers], classes: int) -> Integers:
    """Draw the labels, and give each class a few clusters with a centre and a spread of their own, in place."""
    rows = factors.shape[1]
    scores = np.zeros((classes, rows), np.float32)
    for levels in groups:
        scores += draws.uniform((0, 2)) * level_effects(draws, levels, classes)
    labels = labels_from_scores(draws, scores, classes, 1.0)
    each = draws.log_integer((1, 4))
    clusters = labels * each + draws.indices(each, rows)
    distance = draws.log_uniform(draws.config.records.separation) * math.log2(2 + classes) / 2
    unevenness = draws.uniform((0, 0.6))
    for part, size in ((factors, 1.0), (own, draws.uniform((0, 1)))):
        weights = np.exp(draws.uniform((0, 1.2)) * draws.normal(len(part), 1))
        weights *= size * distance / np.linalg.norm(weights)
        centres = draws.normal(len(part), classes).repeat(each, axis=1) + draws.normal(len(part), classes * each)
        part *= np.exp(size * unevenness * draws.normal(len(part), classes * each)).take(clusters, axis=1)
        part += (weights * centres / math.sqrt(2)).take(clusters, axis=1)
    return labels


def _mix(draws: Draws, factors: Floats, own: Floats, groups: list[Integers]) -> Floats:
    """The standardised values behind the columns: shared factors, each column's own part, and the groups' levels."""
    loadings = draws.normal(len(own), len(factors))
    loadings *= np.abs(loadings) ** draws.uniform((0, 3))
    shared = np.dot(unit_rows(loadings), factors)
    if draws.chance(0.25):
        shared = activate(draws, shared)
    low, high = draws.config.records.shared_variance
    share = low + (high - low) * draws.unit(len(own), 1) ** draws.log_uniform((0.05, 6))
    hidden = np.sqrt(share) * standardise(shared) + np.sqrt(1 - share) * standardise(own)
    for levels in groups:
        for column in np.flatnonzero(draws.unit(len(own)) < draws.uniform((0, 0.5))):
            # Some columns describe the group itself, as a school's size does.
            hidden[column] *= draws.chance(0.7)
            hidden[column] += draws.uniform((0.3, 1.2)) * level_effects(draws, levels, 1)[0]
    return standardise(hidden.astype(np.float32, copy=False))
