"""The kernel head's further processes and its calibration, each against a plain reference or a known answer."""

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.nn import functional

from somtab.config.kernel import KernelConfig
from somtab.model import quantiles
from somtab.model.fast.native import library
from somtab.model.kernel import panel, refine
from somtab.model.kernel.balance import fit_balance
from somtab.model.kernel.basis import Basis
from somtab.model.kernel.effects import Cells, Likelihood, fit_effects
from somtab.model.kernel.labels import Labels
from somtab.model.kernel.leaves import fit_leaves
from somtab.model.kernel.noise import fit_noise
from somtab.model.kernel.partitions import Partitions, most_partitions
from somtab.model.kernel.posterior import ExactPosterior
from somtab.model.kernel.products import per_query
from somtab.model.kernel.trees import grow
from somtab.model.kernel.tuner import Tuner
from tests.model.tiny import assert_close


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        yield


def leaves_of(X, y, queries, rounds=3):
    """The scores of the context's rows, each unseen, and those of the queries."""
    basis, _ = Basis.fit(X[None], y[None])
    targets = y[:, None] if y.is_floating_point() else functional.one_hot(y).float()
    leaves, unseen = fit_leaves(basis.places(X[None])[0], y, targets, basis.category_evidence_BM[0], rounds)
    return unseen, leaves.scores(basis.places(queries[None])[0])


@pytest.mark.parametrize("native", [True, False])
@given(st.integers(1, 70), st.integers(1, 300), st.integers(1, 40), st.booleans())
@settings(max_examples=15)
def test_a_querys_product_is_right_and_has_the_same_bits_alone(native, rows, depth, width, transposed):
    queries, matrix = torch.randn(2, rows, depth), torch.randn(2, depth, width)
    matrix = matrix.mT.contiguous().mT if transposed else matrix
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(library, "enabled", native)
        found, alone = per_query(queries, matrix), per_query(queries[:, -1:], matrix)
    assert_close(found, queries @ matrix, 1e-4)
    assert torch.equal(alone, found[:, -1:])


@pytest.mark.parametrize("classes", [0, 2, 3], ids=["numbers", "two classes", "three classes"])
def test_the_effects_are_where_autograds_slope_of_the_posterior_is_zero(classes):
    groups = torch.stack([torch.randint(3, (2, 40)), 3 + torch.randint(5, (2, 40))], 1)
    targets = functional.one_hot(torch.arange(40) % classes) if classes else torch.randn(40, 2)
    likelihood = Likelihood.of(targets.double(), numeric=not classes)
    variances, weights = torch.rand(8, 2).double() + 0.1, torch.randint(2, (2, 40)).double()
    cells = Cells.of(groups[:, :1], 3).joined(Cells.of(groups[:, 1:] - 3, 5))
    start = torch.zeros(2, 8, 2, likelihood.outputs).double()
    effects, scores = fit_effects(cells, variances, likelihood, weights, start, steps=40)
    with torch.enable_grad():
        design = functional.one_hot(groups, 8).sum(1).double()
        plain = likelihood.start_C + torch.einsum("gtl,glsc->gtsc", design, effects.requires_grad_())
        fit = likelihood.spelt_out(plain) * targets[:, None] if classes else -(plain - targets[:, None]).square() / 2
        posterior = (fit.sum((2, 3)) * weights).sum() - (effects.square() / variances[..., None]).sum() / 2
        assert torch.autograd.grad(posterior, effects)[0].abs().max() < 1e-4
    assert_close(scores, plain.detach(), 1e-9)


def test_trees_cut_where_the_errors_change_and_send_a_row_the_way_it_was_grown():
    ranks = torch.randint(1024, (2, 500), dtype=torch.int16)
    errors = (ranks[1] >= 700).float().view(1, -1, 1)
    trees, nodes = grow(ranks, errors, torch.ones(1, 500, dtype=torch.bool), 5, 3, torch.Generator())
    assert (trees.columns_GVO[..., 0] == 1).all() and ((trees.bounds_GVO[..., 0] - 700).abs() < 64).all()
    assert torch.equal(trees.nodes(ranks), nodes[0])


def test_stretches_cut_a_column_evenly_and_the_column_that_tells_gets_most_variance():
    X = torch.randn(370, 20, generator=torch.Generator().manual_seed(0))
    places = 2 * X.T.argsort(1).argsort(1) + 1
    found = Partitions.of(places, X[:, 18:19].abs(), torch.zeros(20))
    own = found.cuts.columns_P2[:, 0] == 18
    assert [len(leaves.unique()) for leaves in found.leaves(places)[own]] == [2, 5, 13, 36]
    assert found.cuts.shares_P[own].sum() > 0.3
    assert float(found.cuts.shares_P.sum()) == pytest.approx(1)
    assert len(Partitions.of(places, X[:, :1], torch.full((20,), 9.0)).known_PT) == most_partitions(20)


def test_leaves_learn_pairs_of_categories_and_their_own_rows_do_not_flatter_them():
    X = torch.randint(12, (1200, 2)).repeat(1, 2)[:, :3].float()
    X[:, 2] = torch.randn(1200)
    y = (torch.randn(12, 12)[X[:, 0].long(), X[:, 1].long()] > 0).long()
    assert (leaves_of(X[:1000], y[:1000], X[1000:])[1].argmax(1) == y[1000:]).float().mean() > 0.9
    noise = torch.randint(2, (1000,))
    assert (leaves_of(X[:1000], noise, X[:1])[0].argmax(1) == noise).float().mean() < 0.55


@pytest.mark.parametrize("numeric", [False, True])
def test_leaves_ignore_the_order_of_rows_and_columns_and_constant_columns(numeric):
    X = torch.randn(130, 4)
    y = X[:100, 0] * X[:100, 1]
    y, rows = y if numeric else (y > 0).long(), torch.randperm(100)
    other = functional.pad(X[:, [2, 0, 3, 1]], (1, 0))
    (unseen, scores), (moved, same) = leaves_of(X[:100], y, X[100:]), leaves_of(other[rows], y[rows], other[100:])
    assert torch.equal(scores, same) and torch.equal(unseen[rows], moved)


@pytest.mark.parametrize("block_rows", [300, 50])
def test_refinements_lower_the_left_out_error_of_an_untrained_tuners_kernel(block_rows, monkeypatch):
    monkeypatch.setattr(refine, "BLOCK_ROWS", block_rows)
    X = torch.randn(1, 300, 6)
    y = (2 * X[..., 0] * X[..., 1]).sin()
    (basis, cells), labels = Basis.fit(X, y), Labels.of(y, X.dtype)
    choice, _ = Tuner(KernelConfig(revisions=0))(basis, cells, y)
    before, after = (
        ExactPosterior(kernel.points(cells), kernel).solve(labels.targets_BTC).residuals_BTC.square().mean()
        for kernel in (choice.kernel(), list(refine.refinements(choice, cells, labels, 8))[-1])
    )
    assert after < 0.6 * before


def test_the_panels_weights_are_even_on_few_rows_and_the_best_on_many():
    errors = torch.randn(1, 200_000, 1, 3) * torch.tensor([1, 2, 1]).sqrt()
    weights = [panel._weights(part, (True,) * 3, torch.zeros(1))[0] for part in (errors, errors[:, :3])]
    assert_close(weights[0], torch.tensor([0.4, 0.2, 0.4]), 0.01)
    assert_close(weights[1], torch.tensor(panel._EVEN), 0.1)


def test_the_noise_model_finds_a_noisy_group_and_nothing_in_even_noise():
    X = torch.stack([torch.randn(1, 900), (torch.rand(1, 900) < 0.2).float()], 2)
    noisy, (_, cells) = X[0, :, 1] > 0, Basis.fit(X, X[..., 0])
    errors, mean = torch.randn(1, 900, 2), torch.randn(1, 900, 2)
    assert (fit_noise(cells, mean, errors)[1].log().abs() < 0.2).all()
    noise, left_out = fit_noise(cells, mean, errors * (1 + 9 * X[..., 1:]))
    for factors in (left_out[0], noise.factors(cells, mean)[0]):
        assert 8 < factors[noisy].mean() / factors[~noisy].mean() < 12


@pytest.mark.parametrize("sign", [1, -1])
def test_balance_restores_the_mean_of_rare_amounts_and_leaves_a_normal_target_alone(sign):
    def balanced(y, answer):
        y = ((y - y.mean()) / y.std()).sort().values[None]
        estimates = 0.1 * torch.randn(1, len(y[0]), 3)
        return fit_balance(y, estimates).apply(answer(y).expand(1, len(y[0]), -1), estimates)[0], y

    found, y = balanced(sign * torch.rand(1000) * (torch.arange(1000) < 20), lambda y: y.median().expand(100))
    assert abs(found.mean()) < 0.1 * abs(y.median()) and (found.diff() >= 0).all()
    assert_close(found[:, 50], y.median().expand(1000))
    found, y = balanced(torch.randn(1000), quantiles.normal_quantiles)
    assert torch.equal(found[0], quantiles.normal_quantiles(y))
