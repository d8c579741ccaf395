"""From latent states to the columns of a table (Appendix B.5)."""

from collections.abc import Callable

import numpy as np

from somtab.prior.arrays import TINY, Floats, Integers, count_exceeded, relative_exp, standardise
from somtab.prior.distances import nearest_centre
from somtab.prior.draws import Draws
from somtab.prior.latents import Node


def observe(draws: Draws, node: Node, count: int, categorical_rate: float) -> list[Floats | Integers]:
    """`count` columns of one node. They read its coordinates in turn, heaviest first, so that few repeat another."""
    config = draws.config.observation
    order = np.argsort(-node.scales, kind="stable")
    columns: list[Floats | Integers] = []
    for turn in range(count):
        if draws.chance(categorical_rate):
            converter = CONVERTERS[draws.shared_choice(config.converters, "converter")]
            columns.append(converter(draws, node, order, turn, draws.log_integer(config.categories, "categories")))
        else:
            columns.append(numerical(draws, node, order, turn))
    return columns


def numerical(draws: Draws, node: Node, order: Integers, turn: int) -> Floats:
    """A projection on one coordinate or, once all have had their turn, on a random direction. Sometimes warped."""
    config = draws.config.observation
    column = node.coordinates[order[turn]] if turn < len(order) else np.dot(draws.normal(len(order)), node.coordinates)
    if draws.chance(config.kumaraswamy_rate):
        a = draws.log_uniform(config.kumaraswamy_shape, "kumaraswamy_a")
        b = draws.log_uniform(config.kumaraswamy_shape, "kumaraswamy_b")
        return kumaraswamy(column, a, b)
    return column


def kumaraswamy(column: Floats, a: float, b: float) -> Floats:
    """Scale to [0, 1] and apply the distribution function 1 - (1 - x^a)^b."""
    shifted = column - np.minimum.reduce(column)
    shifted /= np.maximum.reduce(shifted) + TINY
    return 1 - (1 - shifted**a) ** b


def by_nearest_centre(draws: Draws, node: Node, order: Integers, turn: int, categories: int) -> Integers:
    """The nearest of some observed rows, in a few coordinates that start at this column's turn."""
    config = draws.config.observation
    count = min(draws.log_integer(config.centre_dimensions, "centre_dimensions"), len(order))
    x = node.coordinates.take(order.take(np.arange(turn, turn + count), mode="wrap"), axis=0)
    centres = x.take(draws.subset(x.shape[1], categories), axis=1)
    return nearest_centre(x, centres, draws.log_uniform(config.centre_norm, "category_norm"))


def by_softmax(draws: Draws, node: Node, order: Integers, turn: int, categories: int) -> Integers:
    """A draw from the softmax of standardised random projections of the whole state, plus category biases."""
    config = draws.config.observation
    logits = standardise(np.dot(draws.normal(categories, len(order)) * node.scales, node.coordinates))
    logits *= draws.log_uniform(config.softmax_separation, "softmax_separation")
    logits += config.softmax_bias * draws.normal(categories, 1)
    return sample_categories(logits, draws.unit(logits.shape[1]))


def sample_categories(logits: Floats, uniforms: Floats) -> Integers:
    """Invert the cumulative softmax of logits [categories, rows], which are overwritten, at one uniform a row."""
    totals = relative_exp(logits)
    for category in range(1, len(totals)):  # `cumsum` along this axis is not vectorised.
        totals[category] += totals[category - 1]
    passed = (totals[:-1] < uniforms * totals[-1]).view(np.uint8)
    return np.add.reduce(passed, dtype=np.min_scalar_type(len(totals)))


def bin_columns(draws: Draws, columns: Floats, numerical_columns: list[int]) -> int:
    """In some tasks, cut numerical columns into categories at observed values, in place. Returns how many were cut."""
    config = draws.config.observation
    if not draws.chance(config.binning_rate):
        return 0
    share = draws.uniform(config.binned_share)
    chosen = [index for index in numerical_columns if draws.chance(share)]
    for index in chosen:
        column, categories = columns[index], draws.log_integer(config.categories, "categories")
        codes = count_exceeded(column, column[draws.indices(len(column), categories - 1)])
        column[:] = codes if draws.chance(config.ordered_bins_rate) else draws.rng.permutation(categories).take(codes)
    return len(chosen)


def shuffle_varying(draws: Draws, columns: Floats) -> Integers:
    """The places of the standardised `columns` [features, rows] that are not constant, in random order."""
    varying = np.flatnonzero(np.vecdot(columns, columns))
    draws.rng.shuffle(varying)
    return varying


CONVERTERS: dict[str, Callable[[Draws, Node, Integers, int, int], Integers]] = {
    "nearest_centre": by_nearest_centre,
    "softmax": by_softmax,
}
