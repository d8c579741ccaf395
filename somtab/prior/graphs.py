"""Degree-corrected random graphs (Appendix B.2), and the Cauchy graphs of the ablation."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from somtab.prior.arrays import Integers
from somtab.prior.draws import Draws
from somtab.prior.tails import Doubles, sample_biases

Edges = NDArray[np.bool_]

_MODULAR_FAMILIES = ("modular", "dense")
_LOW_RANK_FAMILIES = ("modular", "low_rank", "dense")


@dataclass(frozen=True, eq=False)
class Graph:
    """A directed acyclic graph whose nodes are numbered in topological order."""

    parents: list[list[int]]
    """Each node's parents, ascending."""
    modules: Integers | None = None
    """Each node's module, in the families that have modules."""


def dch_graph(draws: Draws, family: str, regime: str) -> Graph:
    """A graph of one of DCH-TailMix's four families."""
    config = draws.config.graph
    nodes = draws.log_integer(config.nodes)
    modules = draws.indices(draws.integer(config.modules), nodes) if family in _MODULAR_FAMILIES else None
    logits = edge_logits(draws, family, regime, nodes, modules)
    probabilities = _sigmoid(logits.clip(-config.logit_limit, config.logit_limit)).clip(*config.edge_probability)
    edges = draws.rng.random((nodes, nodes)) < probabilities
    parents = _parent_lists(edges)
    cap = config.parent_cap
    if family == "dense":
        cap = draws.integer(config.dense_parent_cap)
        parents[-1] = top_up(parents[-1], logits[:-1, -1], config.dense_final_parents)
    return Graph([likeliest(found, logits[:, node], cap) for node, found in enumerate(parents)], modules)


def cauchy_graph(draws: Draws) -> Graph:
    """A graph with edge probabilities sigmoid(A + B_i + C_j), all three standard Cauchy, and no parent cap."""
    nodes = draws.log_integer(draws.config.graph.nodes)
    cauchy = draws.rng.standard_cauchy
    probabilities = _sigmoid(cauchy() + cauchy((nodes, 1)) + cauchy(nodes))
    return Graph(_parent_lists(draws.rng.random((nodes, nodes)) < probabilities))


def edge_logits(draws: Draws, family: str, regime: str, nodes: int, modules: Integers | None) -> Doubles:
    """The logit of each edge [source, destination], before clipping: the DCH equation."""
    config, rng = draws.config.graph, draws.rng
    biases = sample_biases(draws, regime, nodes)
    base = draws.uniform(getattr(config.base_sparsity, family)) + biases.density
    logits = rng.normal(base, draws.log_uniform(config.edge_noise), (nodes, nodes))
    logits += biases.outgoing[:, None] + biases.incoming
    if modules is not None:
        count = int(modules.max()) + 1
        pairs = draws.uniform(config.module_scale) * rng.standard_normal((count, count))
        pairs += draws.uniform(config.within_module_bias) * np.eye(count)
        logits += pairs[modules[:, None], modules]
    if family in _LOW_RANK_FAMILIES:
        rank = draws.integer((min(config.rank[0], nodes), min(config.rank[1], nodes)))
        sources, destinations = rng.standard_normal((2, nodes, rank))
        logits += draws.log_uniform(config.rank_weight) / math.sqrt(rank) * (sources @ destinations.T)
    return logits


def likeliest(candidates: list[int], logits: Doubles, count: int) -> list[int]:
    """The `count` candidates with the highest logits, ascending."""
    if len(candidates) <= count:
        return candidates
    return sorted(sorted(candidates, key=lambda node: -logits[node])[:count])


def top_up(parents: list[int], logits: Doubles, wanted: int) -> list[int]:
    """Add the likeliest absent parents until there are `wanted`, or none is left."""
    absent = [node for node in range(len(logits)) if node not in parents]
    return sorted(parents + likeliest(absent, logits, max(wanted - len(parents), 0)))


def _parent_lists(edges: Edges) -> list[list[int]]:
    """Read the edges i -> j with i < j."""
    return [[i for i in range(j) if incoming[i]] for j, incoming in enumerate(edges.T.tolist())]


def _sigmoid(logits: Doubles) -> Doubles:
    return 0.5 + 0.5 * np.tanh(0.5 * logits)
