"""The eight families of random function (Appendix B.4).

Each draws a function and applies it at once: states [inputs, rows] go in, and [outputs, rows] come out.
"""

import math
from collections.abc import Callable

import numpy as np

from somtab.config.prior.functions import PRODUCT_FACTORS
from somtab.prior.arrays import TINY, Floats, Integers, blocks, relative_exp, standardise, unit_rows
from somtab.prior.distances import nearest_centre, power_distances
from somtab.prior.draws import Draws
from somtab.prior.matrices import activate, dimension_weights, random_matrix


def random_function(draws: Draws, x: Floats, outputs: int) -> Floats:
    """Apply a function of a random family."""
    family = draws.shared_choice(draws.config.functions.families, "function")
    return FUNCTIONS[family](draws, x, outputs)


def linear(draws: Draws, x: Floats, outputs: int) -> Floats:
    """A random matrix projection."""
    x = _at_most(draws, x, draws.config.functions.linear_inputs)
    return np.dot(random_matrix(draws, outputs, len(x)), x)


def neural(draws: Draws, x: Floats, outputs: int) -> Floats:
    """A shallow MLP, perhaps with an activation before its first layer and after its last."""
    config = draws.config.functions
    width = draws.log_integer(config.neural_width, "neural_width")
    if draws.chance(config.neural_end_activation_rate):
        x = activate(draws, x)
    for _ in range(draws.log_integer(config.neural_depth, "neural_depth") - 1):
        x = activate(draws, linear(draws, x, width))
    x = linear(draws, x, outputs)
    return activate(draws, x) if draws.chance(config.neural_end_activation_rate) else x


def tree(draws: Draws, x: Floats, outputs: int) -> Floats:
    """An ensemble of oblivious trees."""
    config = draws.config.functions
    trees = draws.log_integer(config.trees, "trees")
    depth = draws.integer(config.tree_depth, "tree_depth")
    return tree_ensemble(draws, _at_most(draws, x, config.tree_inputs), outputs, trees, depth)


def tree_ensemble(draws: Draws, x: Floats, outputs: int, trees: int, depth: int) -> Floats:
    """Trees that split at observed values, more often on dimensions of wide spread, and have Gaussian leaves."""
    centred = x - np.add.reduce(x, axis=1, keepdims=True) / x.shape[1]
    spreads = np.sqrt(np.vecdot(centred, centred)).cumsum()
    dimensions = spreads[:-1].searchsorted(draws.unit(depth, trees) * spreads[-1], side="right")
    thresholds = x[dimensions, draws.indices(x.shape[1], depth * trees).reshape(depth, trees)]
    leaves = draws.normal(trees, 1 << depth, outputs)
    leaves /= trees
    return sum_of_trees(x, dimensions, thresholds, leaves)


def sum_of_trees(x: Floats, dimensions: Integers, thresholds: Floats, leaves: Floats) -> Floats:
    """Evaluate trees with splits [depth, trees] and leaves [trees, 2^depth, outputs]. Level 0 is the lowest bit."""
    trees, leaf_count, outputs = leaves.shape
    rows = x.shape[1]
    bits = (1 << np.arange(len(dimensions), dtype=np.uint8))[:, None, None]
    table = leaves.reshape(-1, outputs)
    starts = np.arange(0, len(table), leaf_count)[:, None]
    total = np.zeros((rows, outputs), np.float32)
    for group in blocks(trees, rows * max(outputs, len(dimensions))):
        sides = (x[dimensions[:, group]] > thresholds[:, group, None]).view(np.uint8)
        reached = table.take(np.add.reduce(sides * bits, dtype=np.uint8) + starts[group], axis=0, mode="clip")
        total += reached[0] if len(reached) == 1 else np.add.reduce(reached)
    return np.ascontiguousarray(total.T)


def discretization(draws: Draws, x: Floats, outputs: int) -> Floats:
    """Move each row to the nearest of some observed rows, then project."""
    config = draws.config.functions
    centres = x.take(draws.subset(x.shape[1], draws.log_integer(config.centres, "centres")), axis=1)
    cells = nearest_centre(x, centres, draws.log_uniform(config.centre_norm, "centre_norm"))
    return linear(draws, centres, outputs).take(cells, axis=1)


def gp(draws: Draws, x: Floats, outputs: int) -> Floats:
    """A sum of random cosines, which approximates a draw from a Gaussian process."""
    count = draws.config.functions.gp_features
    frequencies = gp_frequencies(draws, len(x))
    phases = draws.unit(count, 1) * (2 * math.pi)
    amplitudes = draws.normal(outputs, count) / math.sqrt(count)
    return sum_of_cosines(x, frequencies, phases, amplitudes)


def gp_frequencies(draws: Draws, inputs: int) -> Floats:
    """Frequencies [features, inputs] with radii u^(1/(1-a)) - 1, along each axis or in random directions."""
    config = draws.config.functions
    exponent = 1 / (1 - draws.log_uniform(config.gp_spectral_tail, "gp_spectral_tail"))
    axis_aligned = draws.chance(config.gp_axis_aligned_rate)
    radii = (1 - draws.unit(config.gp_features, inputs if axis_aligned else 1)) ** exponent - 1
    if axis_aligned:
        return np.copysign(radii, draws.unit(*radii.shape) - 0.5)
    scale = draws.log_uniform(config.gp_input_scale, "gp_input_scale")
    input_map = draws.normal(inputs, inputs) * (scale * dimension_weights(draws, inputs))
    return np.dot(unit_rows(draws.normal(config.gp_features, inputs)) * radii, input_map)


def sum_of_cosines(x: Floats, frequencies: Floats, phases: Floats, amplitudes: Floats) -> Floats:
    """`amplitudes @ cos(frequencies @ x + phases)`, a block of rows at a time."""
    x, frequencies = _with_ones(x), np.concatenate([frequencies, phases], axis=1)
    result = np.empty((len(amplitudes), x.shape[1]), np.float32)
    for span in blocks(x.shape[1], len(frequencies)):
        angles = frequencies @ x[:, span]
        np.matmul(amplitudes, np.cos(angles, out=angles), out=result[:, span])
    return result


def quadratic(draws: Draws, x: Floats, outputs: int) -> Floats:
    """A quadratic form for each output. A coordinate fixed at 1 supplies the linear and constant terms."""
    x = _with_ones(_at_most(draws, x, draws.config.functions.quadratic_inputs))
    return quadratic_forms(x, random_matrix(draws, outputs * len(x), len(x)).reshape(outputs, len(x), len(x)))


def quadratic_forms(x: Floats, forms: Floats) -> Floats:
    """x'Ax for each A of `forms` [outputs, inputs, inputs]. Only the symmetric part of A has any effect."""
    stacked = forms.reshape(-1, len(x))
    result = np.empty((len(forms), x.shape[1]), np.float32)
    for span in blocks(x.shape[1], min(len(stacked), 128)):
        halves = (stacked @ x[:, span]).reshape(len(forms), len(x), -1)
        np.einsum("oir,ir->or", halves, x[:, span], out=result[:, span])
    return result


def em(draws: Draws, x: Floats, outputs: int) -> Floats:
    """Project each row's responsibilities under a random mixture, as in the E-step of EM."""
    config = draws.config.functions
    count = draws.log_integer(config.em_components, "em_components")
    centres = x.take(draws.indices(x.shape[1], count), axis=1) + draws.normal(len(x), count)
    log_widths = draws.normal(count, 1) * draws.uniform(config.em_width_spread, "em_width_spread")
    p, power = draws.log_uniform(config.em_norm, "em_norm"), draws.uniform(config.em_power, "em_power")
    return linear(draws, responsibilities(x, centres, log_widths, p, power), outputs)


def responsibilities(x: Floats, centres: Floats, log_widths: Floats, p: float, power: float) -> Floats:
    """The softmax over components of -(distance / width)^power - log(width): [components, rows]."""
    logits = power_distances(x, centres, p)
    logits += TINY
    np.log2(logits, out=logits)
    logits *= power / p
    np.exp2(logits, out=logits)
    logits *= -np.exp(-power * log_widths)
    logits -= log_widths
    weights = relative_exp(logits)
    weights *= 1 / np.add.reduce(weights)
    return weights


def product(draws: Draws, x: Floats, outputs: int) -> Floats:
    """The standardised product of two functions of the simpler families."""
    families = draws.config.functions.families
    first, second = (
        FUNCTIONS[draws.shared_choice(families, "factor", PRODUCT_FACTORS)](draws, x, outputs) for _ in range(2)
    )
    return standardise(first * second)


def _at_most(draws: Draws, x: Floats, limit: int) -> Floats:
    return x if len(x) <= limit else x[draws.subset(len(x), limit)]


def _with_ones(x: Floats) -> Floats:
    return np.concatenate([x, np.ones((1, x.shape[1]), np.float32)])


FUNCTIONS: dict[str, Callable[[Draws, Floats, int], Floats]] = {
    "linear": linear,
    "neural": neural,
    "tree": tree,
    "discretization": discretization,
    "gp": gp,
    "quadratic": quadratic,
    "em": em,
    "product": product,
}
