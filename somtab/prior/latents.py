"""The states of the latent nodes: roots, and propagation along the graph (Appendix B.4)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from somtab.prior.arrays import TINY, Floats, standardise
from somtab.prior.draws import Draws
from somtab.prior.functions import linear, random_function
from somtab.prior.graphs import Graph
from somtab.prior.matrices import activate, dimension_weights


class Node(NamedTuple):
    """A node's state [dimensions, rows], as standardised coordinates and the scale of each."""

    coordinates: Floats
    scales: Floats

    def state(self) -> Floats:
        """What the node's children read."""
        return self.coordinates * self.scales[:, None]


class Latents:
    """The nodes of one graph. Each is computed when it is first needed, and the others never are."""

    def __init__(self, draws: Draws, graph: Graph, rows: int) -> None:
        self._draws, self._graph, self._rows = draws, graph, rows
        self.dimensions = [draws.log_integer(draws.config.latents.dimension, "dimension") for _ in graph.parents]
        self.computed: dict[int, Node] = {}

    def node(self, index: int) -> Node:
        """The node at `index`, computing first whichever of its ancestors are missing."""
        if index not in self.computed:
            draws, dimensions = self._draws, self.dimensions[index]
            parents = [self.node(parent).state() for parent in self._graph.parents[index]]
            raw = from_parents(draws, parents, dimensions) if parents else root_state(draws, dimensions, self._rows)
            self.computed[index] = finish_node(draws, raw)
        return self.computed[index]


def finish_node(draws: Draws, raw: Floats) -> Node:
    """Standardise, weight the dimensions, and bring the mean norm of a row to a random scale."""
    coordinates = standardise(raw)
    weights = dimension_weights(draws, len(raw))
    norms = np.sqrt(np.dot(weights * weights, coordinates * coordinates))
    mean_norm = float(np.add.reduce(norms)) / len(norms)
    scale = draws.log_uniform(draws.config.latents.scale, "node_scale")
    return Node(coordinates, weights * (scale / (mean_norm + 1e-12)))


def root_state(draws: Draws, dimensions: int, rows: int) -> Floats:
    """Random points of one of the four root families, sometimes mapped and activated."""
    config = draws.config.latents
    x = ROOTS[draws.shared_choice(config.roots, "root")](draws, dimensions, rows)
    return activate(draws, linear(draws, x, dimensions)) if draws.chance(config.root_transform_rate) else x


def from_parents(draws: Draws, parents: list[Floats], outputs: int) -> Floats:
    """One function of all the parents together, or one function of each, merged."""
    config = draws.config.latents
    if len(parents) == 1:
        return random_function(draws, parents[0], outputs)
    if draws.chance(config.concatenate_rate):
        return random_function(draws, np.concatenate(parents), outputs)
    combine = COMBINATIONS[draws.shared_choice(config.combinations, "combination")]
    return combine(np.array([random_function(draws, parent, outputs) for parent in parents]))


def _ball(draws: Draws, dimensions: int, rows: int) -> Floats:
    """A uniform direction, and a radius whose distribution function is r^d."""
    x = draws.normal(dimensions, rows)
    x *= draws.unit(rows) ** (1 / dimensions) / np.sqrt(np.add.reduce(x * x) + TINY)
    return x


def _covariance(draws: Draws, dimensions: int, rows: int) -> Floats:
    factor = draws.normal(dimensions, dimensions) * dimension_weights(draws, dimensions)
    return np.dot(factor, draws.normal(dimensions, rows))


def _product(branches: Floats) -> Floats:
    """Each factor is first scaled to unit mean square, so that many of them stay within float32."""
    scales = np.sqrt(np.vecdot(branches, branches)[..., None] / branches.shape[-1])
    return np.multiply.reduce(branches / (scales + TINY))


def _log_sum_exp(branches: Floats) -> Floats:
    largest = np.maximum.reduce(branches)
    return largest + np.log(np.add.reduce(np.exp(np.maximum(branches - largest, -30.0))))


ROOTS: dict[str, Callable[[Draws, int, int], Floats]] = {
    "gaussian": lambda draws, dimensions, rows: draws.normal(dimensions, rows),
    "cube": lambda draws, dimensions, rows: 2 * draws.unit(dimensions, rows) - 1,
    "ball": _ball,
    "covariance": _covariance,
}

# Each takes [parents, outputs, rows].
COMBINATIONS: dict[str, Callable[[Floats], Floats]] = {
    "sum": lambda branches: np.add.reduce(branches) / math.sqrt(len(branches)),
    "product": _product,
    "maximum": np.maximum.reduce,
    "log_sum_exp": _log_sum_exp,
}
