"""The parts of random functions: dimension weights, activations and matrices (Appendix B.4)."""

import math
from collections.abc import Callable

import numpy as np

from somtab.prior.arrays import Floats, standardise, unit_rows
from somtab.prior.draws import Draws

# Lighter dimensions are lost in float32 sums anyway, and their squares would be denormal.
_LEAST_WEIGHT = 1e-6
_KERNEL_SPACE = 3


def _gelu(x: Floats) -> Floats:
    """GELU in its tanh form: within 5e-4 of the exact one, which NumPy does not vectorise."""
    return 0.5 * x * (1 + np.tanh(x * (0.7978846 + 0.0356774 * x * x)))


ACTIVATIONS: dict[str, Callable[[Floats], Floats]] = {
    "gelu": _gelu,
    "relu": lambda x: np.maximum(x, 0),
    "tanh": np.tanh,
    "sine": np.sin,
    "cosine": np.cos,
    "sigmoid": lambda x: 0.5 + 0.5 * np.tanh(0.5 * x),
    "absolute": np.abs,
}


def draw_activation(draws: Draws) -> tuple[Callable[[Floats], Floats], float]:
    """An activation, and the standard deviation that its input should have."""
    config = draws.config.functions
    name = draws.shared_choice(config.activations, "activation")
    return ACTIVATIONS[name], draws.log_uniform(config.activation_gain, "activation_gain")


def activate(draws: Draws, x: Floats) -> Floats:
    """Apply a random activation, with a random row moved to the origin so that the bend lies inside the data."""
    activation, gain = draw_activation(draws)
    x = standardise(x)
    x -= x[np.arange(len(x)), draws.indices(x.shape[1], len(x))][:, None]
    x *= gain
    return activation(x)


def dimension_weights(draws: Draws, count: int) -> Floats:
    """Weights k^-q times log-normal noise, shuffled, with unit mean square."""
    if count == 1:
        return np.ones(1, np.float32)
    config = draws.config.latents
    decay = draws.log_uniform(config.weight_decay, "weight_decay")
    noise = draws.rng.normal(0, draws.log_uniform(config.weight_noise, "weight_noise"), count).tolist()
    # Plain floats: there are usually fewer than ten, and each array operation costs as much as all of them.
    logs = [value - decay * math.log(k) for k, value in enumerate(noise, 1)]
    largest = max(logs)
    weights = [math.exp(value - largest) + _LEAST_WEIGHT for value in logs]
    draws.rng.shuffle(weights)
    factor = math.sqrt(count) / math.hypot(*weights)
    return np.array([weight * factor for weight in weights], np.float32)


def random_matrix(draws: Draws, outputs: int, inputs: int) -> Floats:
    """A matrix [outputs, inputs] of a random kind. Each output's weights have unit length."""
    kind = draws.shared_choice(draws.config.functions.matrices, "matrix")
    return unit_rows(MATRICES[kind](draws, outputs, inputs))


def _gaussian(draws: Draws, outputs: int, inputs: int) -> Floats:
    return draws.normal(outputs, inputs)


def _low_rank(draws: Draws, outputs: int, inputs: int) -> Floats:
    rank = draws.log_integer((1, max(1, min(outputs, inputs) - 1)), "matrix_rank")
    return draws.normal(outputs, rank) @ draws.normal(rank, inputs)


def _svd(draws: Draws, outputs: int, inputs: int) -> Floats:
    """Gaussian factors stand in for orthogonal ones: as invariant to rotation, and no decomposition is needed."""
    rank = min(outputs, inputs)
    return (draws.normal(outputs, rank) * dimension_weights(draws, rank)) @ draws.normal(rank, inputs)


def _kernel(draws: Draws, outputs: int, inputs: int) -> Floats:
    """Inputs and outputs are random points in space, and near ones are strongly connected."""
    points = draws.normal(_KERNEL_SPACE, outputs + inputs)
    gaps = points[:, :outputs, None] - points[:, None, outputs:]
    distances = np.sqrt(np.add.reduce(gaps * gaps))
    distances -= np.minimum.reduce(distances, axis=1, keepdims=True)  # Cancels when the rows are normalised.
    distances *= -draws.log_uniform(draws.config.functions.kernel_sharpness, "kernel_sharpness")
    return np.copysign(np.exp(np.maximum(distances, math.log(_LEAST_WEIGHT))), draws.unit(outputs, inputs) - 0.5)


def _activated(draws: Draws, outputs: int, inputs: int) -> Floats:
    activation, gain = draw_activation(draws)
    entries = draws.normal(outputs, inputs)
    return activation(gain * entries) + 1e-3 * entries  # The leak leaves no row of zeros after a ReLU.


MATRICES: dict[str, Callable[[Draws, int, int], Floats]] = {
    "gaussian": _gaussian,
    "low_rank": _low_rank,
    "svd": _svd,
    "kernel": _kernel,
    "activated": _activated,
}
