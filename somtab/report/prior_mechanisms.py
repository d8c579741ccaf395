"""The paper's three figures of the prior, drawn with a recipe's settings: graphs, tails and functions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from somtab.config.prior.functions import PRODUCT_FACTORS
from somtab.config.recipe import Recipe
from somtab.prior.arrays import standardise
from somtab.prior.draws import Draws, random_stream
from somtab.prior.functions import FUNCTIONS
from somtab.prior.graphs import Graph, cauchy_graph, dch_graph
from somtab.prior.tails import raw_biases
from somtab.report.page import COLORS

_EXAMPLES = 3
_GRAPHS_TO_CHOOSE_FROM = 40
_TAIL_CURVES = 8
_TAIL_VALUES = 20_000


def graph_families(recipe: Recipe) -> dict[str, str]:
    """The families of graph that the recipe can draw, each with its label."""
    mix, weights = recipe.prior.mix, recipe.prior.graph_families.weights()
    shares = {name: mix.dch_tailmix * weight for name, weight in weights.items()} | {"cauchy": mix.cauchy}
    of_mix = (1 - recipe.prior.records.share) * (1 - sum(recipe.prior.own_shares().values()))
    return {name: f"{name}\n{share * of_mix:.0%} of tasks" for name, share in shares.items() if share}


def draw_graphs(figure: Figure, recipe: Recipe) -> None:
    """A row for each family, with three of its larger graphs."""
    families = graph_families(recipe)
    for row, family in zip(figure.subplots(len(families), _EXAMPLES, squeeze=False), families, strict=True):
        draws = _draws(recipe, *family.encode())
        graphs = [
            cauchy_graph(draws)
            if family == "cauchy"
            else dch_graph(draws, family, draws.choice(draws.config.tail_regimes))
            for _ in range(_GRAPHS_TO_CHOOSE_FROM)
        ]
        graphs.sort(key=lambda graph: len(graph.parents))
        for axes, quantile in zip(row, (0.6, 0.75, 0.9), strict=True):
            _draw_graph(axes, graphs[int(quantile * len(graphs))])
        row[0].set_ylabel(families[family])


def _draw_graph(axes: Axes, graph: Graph) -> None:
    nodes, turn = len(graph.parents), np.linspace(0, np.pi, 24)
    edges = [(parent, child) for child, parents in enumerate(graph.parents) for parent in parents]
    arcs = [np.column_stack([(i + j) / 2 + (j - i) / 2 * np.cos(turn), (j - i) / 2 * np.sin(turn)]) for i, j in edges]
    axes.add_collection(LineCollection(arcs, colors="#555555", linewidths=0.7, alpha=0.55))
    modules = np.zeros(nodes, int) if graph.modules is None else graph.modules
    axes.scatter(range(nodes), np.zeros(nodes), c=[COLORS[module % len(COLORS)] for module in modules], zorder=3)
    axes.set(xticks=[], yticks=[], ylim=(-0.05 * nodes, nodes / 2), xlabel=f"{nodes} nodes, {len(edges)} edges")
    axes.spines[:].set_visible(False)


def draw_tails(figure: Figure, recipe: Recipe) -> None:
    """A panel for each regime, with the survival curves of several tasks' degree corrections."""
    regimes = recipe.prior.tail_regimes.weights()
    panels = figure.subplots(1, len(regimes), sharex=True, sharey=True)
    survival = np.arange(_TAIL_VALUES, 0, -1) / _TAIL_VALUES
    for index, (axes, regime) in enumerate(zip(panels, regimes, strict=True)):
        draws = _draws(recipe, index)
        for _ in range(_TAIL_CURVES):
            sizes = np.sort(np.abs(raw_biases(draws, regime, _TAIL_VALUES).outgoing))
            axes.loglog(sizes, survival, color=COLORS[index], linewidth=1, alpha=0.75)
        axes.set(title=f"{regime} ({regimes[regime]:.0%})", xlabel="x", xlim=(0.1, 200), ylim=(1e-3, 1.1))
        axes.grid()
    panels[0].set_ylabel("Share of biases beyond ±x")


def draw_functions(figure: Figure, recipe: Recipe) -> None:
    """A panel for each family of function, with three draws along one curve through a two-dimensional parent."""
    position = np.linspace(-1, 1, 400, dtype=np.float32)
    parent = np.array([position, 0.5 * np.sin(2.5 * position)])
    weights = recipe.prior.functions.families.weights()
    panels = figure.subplots(2, len(FUNCTIONS) // 2, sharex=True)
    for index, (axes, (family, function)) in enumerate(zip(panels.flat, FUNCTIONS.items(), strict=True)):
        axes.set(title=family if weights[family] else f"{family} (weight 0)", yticks=[], xticks=[-1, 0, 1])
        if family != "product" or any(weights[name] for name in PRODUCT_FACTORS):
            for example in range(_EXAMPLES):
                axes.plot(position, standardise(function(_draws(recipe, index, example), parent, 1))[0], linewidth=1.1)
    figure.supxlabel("Position along the curve", fontsize="medium")


def _draws(recipe: Recipe, *key: int) -> Draws:
    return Draws(recipe.prior, random_stream((recipe.seed, *key)))
