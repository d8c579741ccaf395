"""The tail regimes of the graph biases (Appendix B.3)."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from somtab.prior.draws import Draws

Doubles = NDArray[np.float64]


class Biases(NamedTuple):
    """The heavy-tailed terms of the edge logit."""

    density: float
    outgoing: Doubles
    incoming: Doubles


def sample_biases(draws: Draws, regime: str, nodes: int) -> Biases:
    """The task's density bias and each node's two degree corrections, scaled and clipped."""
    graph, tails = draws.config.graph, draws.config.tails
    raw = raw_biases(draws, regime, nodes)
    density = raw.density * draws.log_uniform(graph.global_scale)
    outgoing = raw.outgoing * draws.log_uniform(graph.outgoing_scale)
    incoming = raw.incoming * draws.log_uniform(graph.incoming_scale)
    return Biases(
        min(max(density, -tails.global_limit), tails.global_limit),
        outgoing.clip(-tails.degree_limit, tails.degree_limit),
        incoming.clip(-tails.degree_limit, tails.degree_limit),
    )


def raw_biases(draws: Draws, regime: str, nodes: int) -> Biases:
    """The three biases before scaling and clipping."""
    if regime == "pareto":
        tails = draws.config.tails
        values = symmetric_pareto(draws, draws.uniform(tails.pareto_shape), 1 + 2 * nodes)
        outgoing, incoming = (v / np.quantile(np.abs(v), tails.pareto_quantile) for v in values[1:].reshape(2, nodes))
        return Biases(float(values[0]), outgoing, incoming)
    freedom = degrees_of_freedom(draws, regime)
    student = draws.rng.standard_t
    return Biases(student(freedom[0]), student(freedom[1], nodes), student(freedom[2], nodes))


def degrees_of_freedom(draws: Draws, regime: str) -> list[float]:
    """Those of the density, outgoing and incoming biases in one of the two Student-t regimes."""
    tails = draws.config.tails
    if regime == "independent_t":
        return [draws.uniform(tails.freedom) for _ in range(3)]
    bands = {"heavy": tails.heavy_freedom, "medium": tails.medium_freedom, "light": tails.light_freedom}
    base = draws.uniform(bands[draws.choice(tails.bands)])
    low, high = tails.freedom
    return [min(max(base * math.exp(draws.rng.normal(0, tails.freedom_jitter)), low), high) for _ in range(3)]


def symmetric_pareto(draws: Draws, shape: float, count: int) -> Doubles:
    """Values s(U^(-1/shape) - 1) with a random sign s."""
    # NumPy's `pareto` is this very distribution, starting at 0.
    return np.copysign(draws.rng.pareto(shape, count), draws.rng.random(count) - 0.5)
