import numpy as np
import pytest
from scipy import special, stats

from somtab.prior.graph_prior import feature_nodes, target_distances, target_nodes
from somtab.prior.graphs import Graph, cauchy_graph, dch_graph, edge_logits, likeliest, top_up
from somtab.prior.latents import Latents
from somtab.prior.tails import degrees_of_freedom, raw_biases, sample_biases, symmetric_pareto
from tests.prior.support import assert_follows, assert_shares, fresh_draws, make_draws

FAMILIES = ["controlled", "modular", "low_rank", "dense"]
REGIMES = ["independent_t", "hierarchical_t", "pareto"]
NO_BIASES = {"tails.global_limit": 0, "tails.degree_limit": 0, "graph.edge_noise": (1e-9, 1e-9)}
# 0 -> 1 -> 3 is the target's ancestry; 2 hangs off 0, 6 off 3 and 5; 4 -> 5 is apart.
GRAPH = Graph([[], [0], [0], [1], [], [4], [3, 5]])


def test_independent_degrees_of_freedom_are_uniform_and_unrelated():
    draws = make_draws()
    freedom = np.array([degrees_of_freedom(draws, "independent_t") for _ in range(2000)])
    assert_follows(freedom, stats.uniform(1, 9).cdf)
    assert abs(np.corrcoef(freedom.T)[0, 1]) < 0.09


def test_hierarchical_degrees_of_freedom_share_a_base_from_three_bands():
    draws = make_draws(values={"tails.freedom_jitter": 0})
    bases = [degrees_of_freedom(draws, "hierarchical_t")[0] for _ in range(3000)]
    assert_follows(bases, lambda x: np.interp(x, [1, 2, 5, 10], [0, 0.35, 0.75, 1]))

    draws = make_draws()
    freedom = np.array([degrees_of_freedom(draws, "hierarchical_t") for _ in range(3000)])
    assert (freedom.min(), freedom.max()) == (1, 10)
    unclipped = np.log(freedom[(freedom[:, 0] > 2) & (freedom[:, 0] < 5)])
    assert np.std(unclipped[:, 1] - unclipped[:, 2]) == pytest.approx(0.15 * np.sqrt(2), rel=0.08)


def test_student_biases_have_their_degrees_of_freedom():
    biases = raw_biases(make_draws(values={"tails.freedom": (1.5, 1.5)}), "independent_t", 5000)
    assert_follows([biases.outgoing, biases.incoming], stats.t(1.5).cdf)


def test_pareto_values_follow_the_papers_formula_and_are_normalised():
    rng = np.random.default_rng(0)
    reference = rng.choice([-1, 1], 20_000) * (rng.random(20_000) ** (-1 / 2.5) - 1)
    assert_follows(symmetric_pareto(make_draws(), 2.5, 20_000), reference)
    biases = raw_biases(make_draws(), "pareto", 20)
    assert np.quantile(np.abs([biases.outgoing, biases.incoming]), 0.75, axis=1) == pytest.approx(1)


@pytest.mark.parametrize("regime", REGIMES)
def test_biases_are_clipped(regime):
    biases = [sample_biases(draws, regime, 8) for draws in fresh_draws(1000)]
    assert max(abs(bias.density) for bias in biases) == 5
    assert np.abs([bias.outgoing for bias in biases]).max() == np.abs([bias.incoming for bias in biases]).max() == 6


@pytest.mark.parametrize(("family", "low", "high"), [("controlled", -4, -0.5), ("dense", -2.4, -0.8)])
def test_base_sparsity_is_uniform_over_the_familys_range(family, low, high):
    values = NO_BIASES | {"graph.rank_weight": (1e-9, 1e-9)}
    logits = [edge_logits(draws, family, "independent_t", 2, None)[0, 1] for draws in fresh_draws(800, values)]
    assert_follows(logits, stats.uniform(low, high - low).cdf)


@pytest.mark.parametrize("family", FAMILIES)
def test_only_the_controlled_family_lacks_the_low_rank_term(family):
    values = NO_BIASES | {f"graph.base_sparsity.{family}": (0, 0)}
    logits = (edge_logits(draws, family, "pareto", 12, None) for draws in fresh_draws(60, values))
    ranks = {int(np.linalg.matrix_rank(matrix, tol=1e-6)) for matrix in logits}
    assert ranks == ({0} if family == "controlled" else set(range(2, 9)))


def test_edges_inside_a_module_get_the_diagonal_bias():
    values = {
        "graph.module_scale": (0, 0),
        "graph.within_module_bias": (2, 2),
        "graph.base_sparsity.controlled": (0, 0),
    }
    modules = np.array([0, 1, 0, 2])
    logits = edge_logits(make_draws(values=NO_BIASES | values), "controlled", "pareto", 4, modules)
    np.testing.assert_allclose(logits, 2 * (modules[:, None] == modules), atol=1e-6)


@pytest.mark.parametrize(("logit", "probability"), [(-1, special.expit(-1)), (-50, special.expit(-6)), (50, 0.995)])
def test_edges_appear_with_the_clipped_probability(logit, probability):
    values = {"graph.base_sparsity.controlled": (logit, logit), "graph.nodes": (200, 200), "graph.parent_cap": 200}
    graphs = [dch_graph(draws, "controlled", "pareto") for draws in fresh_draws(5, NO_BIASES | values)]
    edges = sum(len(parents) for graph in graphs for parents in graph.parents)
    assert stats.binomtest(edges, 5 * 200 * 199 // 2, probability).pvalue > 1e-3


@pytest.mark.parametrize("family", FAMILIES)
def test_graphs_are_ordered_capped_and_modular_where_the_paper_says(family):
    graphs = [dch_graph(draws, family, "independent_t") for draws in fresh_draws(400)]
    assert min(len(g.parents) for g in graphs) == 2 and max(len(g.parents) for g in graphs) == 32
    assert all(parent < node for g in graphs for node, parents in enumerate(g.parents) for parent in parents)
    assert max(len(parents) for g in graphs for parents in g.parents) == (12 if family == "dense" else 8)
    assert {g.modules is not None for g in graphs} == {family in ("modular", "dense")}
    assert all(len(g.parents[-1]) >= min(4, len(g.parents) - 1) for g in graphs) == (family == "dense")


def test_truncation_and_top_up_go_by_logit():
    logits = np.array([0.3, -1, 2, 0, 5])
    assert likeliest([0, 1, 2, 3], logits, 2) == [0, 2]
    assert top_up([1], logits, 3) == [1, 2, 4]
    assert top_up([0, 1, 3], logits, 2) == [0, 1, 3]
    assert top_up([], logits, 9) == [0, 1, 2, 3, 4]


def test_cauchy_graphs_have_no_cap_and_half_of_all_edges_on_average():
    graphs = [cauchy_graph(draws) for draws in fresh_draws(600, {"graph.nodes": (20, 20)})]
    assert max(len(graph.parents[-1]) for graph in graphs) == 19
    assert np.mean([sum(map(len, graph.parents)) / 190 for graph in graphs]) == pytest.approx(0.5, abs=0.04)


def test_the_target_reads_one_to_three_nodes_with_the_last_among_them():
    chosen = [target_nodes(draws, 10) for draws in fresh_draws(1500)]
    assert_shares((len(set(nodes)) for nodes in chosen), {1: 1 / 3, 2: 1 / 3, 3: 1 / 3})
    assert all(nodes[-1] == 9 for nodes in chosen)


def test_related_nodes_are_those_that_share_an_ancestor():
    assert target_distances(GRAPH, [3]) == {3: 0, 1: 1, 0: 2, 2: 3, 6: 1}
    assert target_distances(GRAPH, [2, 4]) == {2: 0, 4: 0, 0: 1, 5: 1, 1: 2, 6: 2, 3: 3}


def test_features_are_drawn_by_dimension_distance_and_the_unrelated_rate():
    draws = make_draws(values={"observation.distance_decay": (0.5, 0.5), "observation.unrelated_rate": (0.2, 0.2)})
    nodes = feature_nodes(draws, GRAPH, [3], [4, 2, 8, 4, 1, 3, 2], 8000)
    assert_shares(nodes, {3: 0.4, 1: 0.1, 0: 0.1, 2: 0.1, 6: 0.1, 4: 0.05, 5: 0.15})


def test_only_the_ancestors_of_a_needed_node_are_computed():
    latents = Latents(make_draws(), GRAPH, 30)
    first = latents.node(3)
    assert set(latents.computed) == {0, 1, 3}
    assert latents.node(3) is first
