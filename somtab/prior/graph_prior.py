"""A task from a latent graph: steps 4 to 7 of the paper's Algorithm 1, shared by DCH-TailMix and the Cauchy prior."""

from collections import Counter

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
        info.update(computed_nodes=len(latents.computed), categorical_features=features - len(numerical) + binned)
        return table

    return Draft(signal, columns, info)


def target_nodes(draws: Draws, nodes: int) -> list[int]:
    """The last node, which can have the most ancestors, and perhaps others."""
    others = draws.subset(nodes - 1, draws.integer(draws.config.target.nodes) - 1)
    return [*sorted(others.tolist()), nodes - 1]


def related_nodes(graph: Graph, targets: list[int]) -> list[bool]:
    """For each node, whether it shares an ancestor with a target. A node counts among its own ancestors."""
    ancestry = graph.ancestry()
    return [any(mask & ancestry[target] for target in targets) for mask in ancestry]


def feature_nodes(draws: Draws, graph: Graph, targets: list[int], dimensions: list[int], features: int) -> list[int]:
    """Each feature's node, with replacement and in proportion to its dimensions. Most are related to the target."""
    related = np.array(related_nodes(graph, targets))
    unrelated_rate = min(max(draws.uniform(draws.config.observation.unrelated_rate), 0.0), 1.0)
    # The first feature is always related, so that there is something to learn.
    unrelated = 0 if related.all() else int(draws.rng.binomial(features - 1, unrelated_rate))
    chosen: list[int] = []
    for members, count in ((related, features - unrelated), (~related, unrelated)):
        if count:
            pool = np.arange(len(dimensions)).repeat(members * dimensions)
            chosen += pool[draws.indices(len(pool), count)].tolist()
    return chosen
