"""A task from a latent graph: steps 4 to 7 of the paper's Algorithm 1, shared by DCH-TailMix and the Cauchy prior."""

from bisect import bisect_right
from collections import Counter
from itertools import accumulate

import numpy as np

from somtab.prior.arrays import Floats
from somtab.prior.draws import Draws
from somtab.prior.graphs import Graph
from somtab.prior.latents import Latents, from_parents
from somtab.prior.observation import bin_columns, observe
from somtab.prior.task import Draft


def graph_draft(draws: Draws, graph: Graph, rows: int, features: int) -> Draft:
    """Compute the target now, and the features when asked."""
    latents = Latents(draws, graph, rows)
    targets = target_nodes(draws, len(graph.parents))
    signal = from_parents(draws, [latents.node(node).state() for node in targets], 1)[0]
    info = {"nodes": len(graph.parents), "edges": sum(map(len, graph.parents))}
    categorical: list[int] = []

    def columns() -> Floats:
        categorical_rate = draws.uniform(draws.config.observation.categorical_rate)
        sources = Counter(feature_nodes(draws, graph, targets, latents.dimensions, features))
        observed = [
            column
            for node, count in sorted(sources.items())
            for column in observe(draws, latents.node(node), count, categorical_rate)
        ]
        numerical = [index for index, column in enumerate(observed) if column.dtype.kind == "f"]
        table = np.array(observed, np.float32)
        binned = bin_columns(draws, table, numerical)
        categorical.extend(sorted(set(range(features)) - set(numerical)))
        info.update(computed_nodes=len(latents.computed), categorical_features=features - len(numerical) + binned)
        return table

    return Draft(signal, columns, info, categorical=categorical)


def target_nodes(draws: Draws, nodes: int) -> list[int]:
    """The last node, which can have the most ancestors, and perhaps others."""
    others = draws.subset(nodes - 1, draws.integer(draws.config.target.nodes) - 1)
    return [*sorted(others.tolist()), nodes - 1]


def target_distances(graph: Graph, targets: list[int]) -> dict[int, int]:
    """The nodes that share an ancestor with a target, each with the edges on the shortest path through one.

    A node counts among its own ancestors, so the targets are here, at distance 0.
    """
    distances = dict.fromkeys(targets, 0)
    nodes = range(len(graph.parents))
    for node in reversed(nodes):
        if node in distances:
            for parent in graph.parents[node]:
                distances[parent] = min(distances.get(parent, len(nodes)), distances[node] + 1)
    for node in nodes:
        for parent in graph.parents[node]:
            if parent in distances:
                distances[node] = min(distances.get(node, len(nodes)), distances[parent] + 1)
    return distances


def feature_nodes(draws: Draws, graph: Graph, targets: list[int], dimensions: list[int], features: int) -> list[int]:
    """Each feature's node, drawn with replacement. Nodes of many dimensions and nodes near the target give more."""
    config = draws.config.observation
    distances, decay = target_distances(graph, targets), draws.log_uniform(config.distance_decay)
    related = {node: dimensions[node] * decay ** distances[node] for node in sorted(distances)}
    unrelated = {node: float(size) for node, size in enumerate(dimensions) if node not in distances}
    unrelated_rate = min(max(draws.uniform(config.unrelated_rate), 0.0), 1.0)
    # One feature is always related, so that there is something to learn.
    distractors = int(draws.rng.binomial(features - 1, unrelated_rate)) if unrelated else 0
    return _with_replacement(draws, related, features - distractors) + _with_replacement(draws, unrelated, distractors)


def _with_replacement(draws: Draws, weights: dict[int, float], count: int) -> list[int]:
    nodes, totals = list(weights), list(accumulate(weights.values()))
    return [nodes[bisect_right(totals, point * totals[-1])] for point in draws.rng.random(count).tolist()]
