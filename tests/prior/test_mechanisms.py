"""Roots, matrices, functions, converters and targets against the paper's descriptions."""

import numpy as np
import pytest
from scipy import stats

from somtab.config.prior import PriorConfig
from somtab.prior import functions, generate, latents, observation, scm
from somtab.prior.functions import FUNCTIONS
from somtab.prior.matrices import MATRICES, dimension_weights, random_matrix
from somtab.prior.targets import class_count, class_count_shares, discretise
from somtab.prior.task import Draft
from tests.prior.support import assert_follows, assert_shares, configured, fresh_draws, make_draws


def spy_on(monkeypatch, module, name):
    """Record the arguments of each call, and let it through."""
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *arguments: calls.append(arguments) or real(*arguments))
    return calls


def gaussian_node(dimensions, rows=200):
    draws = make_draws(1)
    return latents.finish_node(draws, draws.normal(dimensions, rows))


def test_the_root_families():
    draws = make_draws()
    assert_follows(latents.ROOTS["gaussian"](draws, 3, 2000), stats.norm.cdf)
    assert_follows(latents.ROOTS["cube"](draws, 3, 2000), stats.uniform(-1, 2).cdf)
    ball = latents.ROOTS["ball"](draws, 3, 4000)
    assert_follows(np.linalg.norm(ball, axis=0) ** 3, stats.uniform.cdf)
    assert_follows(ball[0] / np.linalg.norm(ball, axis=0), stats.uniform(-1, 2).cdf)
    assert np.abs(np.triu(np.corrcoef(latents.ROOTS["covariance"](draws, 6, 4000)), 1)).max() > 0.3


def test_35_percent_of_roots_are_transformed(monkeypatch):
    calls = spy_on(monkeypatch, latents, "activate")
    for draws in fresh_draws(1500):
        latents.root_state(draws, 1, 4)
    assert stats.binomtest(len(calls), 1500, 0.35).pvalue > 1e-3


@pytest.mark.parametrize(("parents", "expected"), [(1, {1: 1.0}), (3, {1: 0.5, 3: 0.5})])
def test_several_parents_share_one_function_half_of_the_time(monkeypatch, parents, expected):
    calls, counts = spy_on(monkeypatch, latents, "random_function"), []
    for draws in fresh_draws(300, {"functions.families": dict.fromkeys(FUNCTIONS, 0) | {"linear": 1}}):
        latents.from_parents(draws, [draws.normal(2, 8)] * parents, 1)
        counts.append(len(calls) - sum(counts))
    assert_shares(counts, expected)


def test_a_node_is_centred_and_has_the_drawn_mean_norm():
    draws = make_draws(values={"latents.scale": (3, 3)})
    state = latents.finish_node(draws, 5 + draws.normal(6, 500)).state()
    assert np.linalg.norm(state, axis=0).mean() == pytest.approx(3, rel=1e-4)
    np.testing.assert_allclose(state.mean(axis=1), 0, atol=1e-5)


def test_dimension_weights_are_a_shuffled_power_law():
    weights = dimension_weights(
        make_draws(values={"latents.weight_decay": (2, 2), "latents.weight_noise": (1e-9, 1e-9)}), 9
    )
    law = np.arange(1, 10) ** -2.0
    np.testing.assert_allclose(np.sort(weights)[::-1], law / np.sqrt(np.mean(law**2)), rtol=1e-3)
    assert (np.diff(weights) > 0).any()


@pytest.mark.parametrize("kind", MATRICES)
def test_every_kind_of_matrix_has_unit_rows(kind):
    for draws in fresh_draws(30, {"functions.matrices": dict.fromkeys(MATRICES, 0) | {kind: 1}}):
        for shape in (1, 1), (1, 9), (9, 1), (6, 9):
            matrix = random_matrix(draws, *shape)
            assert matrix.shape == shape and matrix.dtype == np.float32
            np.testing.assert_allclose(np.linalg.norm(matrix, axis=1), 1, rtol=1e-5)
        if kind in ("gaussian", "low_rank"):
            assert (np.linalg.matrix_rank(matrix) < 6) == (kind == "low_rank")


@pytest.mark.parametrize("family", FUNCTIONS)
def test_every_family_is_a_finite_function_of_each_row(family):
    varied = 0
    for draws in fresh_draws(12):
        for inputs, outputs in (1, 1), (3, 5), (140, 2):
            x = np.tile(draws.normal(inputs, 32) / inputs**0.5, 2)
            before, y = x.copy(), FUNCTIONS[family](draws, x, outputs)
            assert y.shape == (outputs, 64) and y.dtype == np.float32 and np.isfinite(y).all()
            np.testing.assert_array_equal(x, before)
            np.testing.assert_allclose(y[:, :32], y[:, 32:], atol=1e-2)
            varied += y.std(axis=1).max() > 1e-4
    assert varied >= 30


def test_input_limits_and_ranges_are_the_papers(monkeypatch):
    trees, forms = spy_on(monkeypatch, functions, "sum_of_trees"), spy_on(monkeypatch, functions, "quadratic_forms")
    cells = spy_on(monkeypatch, functions, "nearest_centre")
    wide, long = make_draws().normal(200, 4), make_draws().normal(1, 256)
    for draws in fresh_draws(300):
        functions.tree(draws, wide, 1), functions.quadratic(draws, wide, 1), functions.discretization(draws, long, 1)
    assert {len(x) for x, *_ in trees} == {32}
    assert {len(x) for x, _ in forms} == {21}
    assert {len(dimensions) for _, dimensions, _, _ in trees} == set(range(1, 8))
    for values, low, high in (
        ([len(leaves) for *_, leaves in trees], 1, 128),
        ([centres.shape[1] for _, centres, _ in cells], 2, 255),
        ([p for *_, p in cells], 0.5, 4),
    ):
        assert (min(values), max(values)) == pytest.approx((low, high), rel=1e-3)
    assert np.count_nonzero(functions.linear(make_draws(), np.eye(200, dtype=np.float32), 1)) == 128


def test_gp_radii_have_the_spectral_tail():
    draws = make_draws(values={"functions.gp_spectral_tail": (3, 3), "functions.gp_axis_aligned_rate": 1})
    frequencies = functions.gp_frequencies(draws, 20)
    assert frequencies.shape == (256, 20)
    assert_follows(np.abs(frequencies), lambda radius: 1 - (1 + radius) ** (1 - 3))


def test_a_product_never_has_a_neural_em_or_product_factor(monkeypatch):
    used, product = set(), functions.product
    for name in FUNCTIONS:
        monkeypatch.setitem(FUNCTIONS, name, lambda draws, x, outputs, name=name: used.add(name) or x)
    for draws in fresh_draws(100):
        product(draws, draws.normal(1, 4), 1)
    assert used == {"linear", "tree", "discretization", "gp", "quadratic"}


def test_categorical_columns_have_two_to_nine_values():
    node = gaussian_node(5)
    columns = [column for draws in fresh_draws(150) for column in observation.observe(draws, node, 3, 1.0)]
    assert {int(column.max()) + 1 for column in columns} - {1} == set(range(2, 10))


def test_numerical_columns_take_coordinates_heaviest_first_and_35_percent_are_warped():
    node, warped = gaussian_node(5), []
    for draws in fresh_draws(300):
        *own, extra = observation.observe(draws, node, 6, 0.0)
        for column, coordinate in zip(own, node.coordinates[np.argsort(-node.scales)], strict=True):
            assert (np.diff(column[np.argsort(coordinate)]) >= -1e-6).all()
            warped.append(bool(column.min() == 0))
        assert not any(np.array_equal(extra, column) for column in own)
    assert_shares(warped, {True: 0.35, False: 0.65})


def test_a_fifth_of_tasks_bin_numerical_columns():
    original, binned = make_draws().normal(3, 40), []
    for draws in fresh_draws(1500, {"observation.binned_share": (1, 1)}):
        table = original.copy()
        binned.append(observation.bin_columns(draws, table, [0, 2]))
        assert [len(np.unique(column)) <= 9 for column in table] == [binned[-1] > 0, False, binned[-1] > 0]
    assert_shares(binned, {2: 0.2, 0: 0.8})


def test_columns_are_standardised_clipped_and_rid_of_constants(monkeypatch):
    outlier = np.r_[1000, np.zeros(99)]
    columns = np.array([np.full(100, 0.3), outlier, np.arange(100)], np.float32)
    monkeypatch.setattr(generate, "_draft", lambda *_: Draft(columns[2], lambda: columns, {}, np.arange(100) % 2))
    table = generate.generate_task(configured(), (0,), 100, 3, 50).X.T
    clipped, plain = sorted(table, key=lambda column: -column[0])
    np.testing.assert_allclose(clipped, np.minimum(stats.zscore(outlier), 4), atol=1e-5)
    np.testing.assert_allclose(plain, stats.zscore(np.arange(100)), atol=1e-5)


def test_five_ninths_of_class_counts_are_two():
    papers = {2: 5 / 9} | dict.fromkeys(range(3, 11), 1 / 18)
    draws = make_draws()
    assert_shares((class_count(draws) for _ in range(20_000)), papers)
    assert class_count_shares(PriorConfig()) == pytest.approx(papers)


@pytest.mark.parametrize("thresholds", ["observed", "gaussian"])
def test_classes_are_intervals_of_the_signal_with_shuffled_labels(thresholds):
    signal = np.linspace(-5, 5, 1000, dtype=np.float32)
    for draws in fresh_draws(20):
        y = discretise(draws, signal, 6, thresholds)
        assert np.count_nonzero(np.diff(y)) == y.max() == len(set(y.tolist())) - 1 <= 5
    labels = [discretise(draws, signal, 2, thresholds) for draws in fresh_draws(500)]
    assert_shares((int(y[0]) for y in labels), {0: 0.5, 1: 0.5})
    cuts = [signal[np.count_nonzero(y == y[0]) - 1] for y in labels]
    assert_follows(cuts, stats.norm.cdf if thresholds == "gaussian" else stats.uniform(-5, 10).cdf)


def test_an_scm_never_shows_its_target_as_a_feature():
    for draws in fresh_draws(200):
        target, features = scm.pick_units(draws, 12, 6)
        assert len({target, *features.tolist()} & set(range(12))) == 7


def test_an_scm_layer_is_standardised_and_then_noisy():
    draws = make_draws(values={"scm.noise": (0.5, 0.5)})
    for kind in "mlp", "tree":
        layers = scm.propagate(draws, kind, draws.normal(3, 4000), [4, 2])
        np.testing.assert_allclose(np.concatenate(layers).var(axis=1), [1.25] * 6, rtol=0.1)
