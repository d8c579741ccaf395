"""The kernel head: its closed forms against plain references, and the network's properties with it on."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

from somtab.model.kernel.basis import Basis
from somtab.model.kernel.process import covariance, likelihood_gradients, precision, solve
from tests.model.tiny import assert_close, cached_logits, gradients, random_task, tiny_network

WHOLE, IN_BLOCKS = {}, {"tuning_rows": 16, "block_rows": 16}
seeds = st.integers(0, 1000)


def network(sizes):
    return tiny_network(kernel={"enabled": True, "width": 8, **sizes})


def table(seed, **sizes):
    X, y = random_task(seed=seed, **{"context": 40} | sizes)
    X[..., 0] = X[..., 0].round()  # a column of few values
    return X, y


@pytest.fixture(scope="module", params=[WHOLE, IN_BLOCKS], ids=["whole", "blocks"])
def model(request):
    return network(request.param).requires_grad_(False)


def problem():
    generator = torch.Generator().manual_seed(0)
    rows, targets = (torch.randn(12, n, dtype=torch.float64, generator=generator) for n in (4, 3))
    return rows / 2, targets, torch.tensor([0.5, 0.3, 0.2, 0.1], dtype=torch.float64)


def plain_covariance(rows, amplitudes):
    squared = (rows[:, None] - rows[None]).square().sum(2)
    terms = ((-(squared + 1e-3).sqrt()).exp(), (-squared / 2).exp(), rows @ rows.T, torch.eye(len(rows)).double())
    return sum(amplitude * term for amplitude, term in zip(amplitudes, terms, strict=True))


def test_the_solve_and_its_gradient_are_those_of_a_plain_solve():
    rows, targets, amplitudes = problem()
    inputs = rows.requires_grad_(), amplitudes.requires_grad_()
    found = solve(rows[None], targets[None], amplitudes[None])[0][0]
    expected = torch.linalg.solve(plain_covariance(rows, amplitudes), targets)
    assert_close(found, expected, 1e-9)
    assert_close(*(torch.autograd.grad(result.sin().sum(), inputs) for result in (found, expected)), 1e-8)


def test_left_out_residuals_are_those_of_refitting_without_each_row():
    rows, targets, amplitudes = problem()
    residuals, K = solve(rows[None], targets[None], amplitudes[None])[1][0], plain_covariance(rows, amplitudes)
    for i in range(len(rows)):
        rest = torch.arange(len(rows)) != i
        assert_close(residuals[i], targets[i] - K[i, rest] @ torch.linalg.solve(K[rest][:, rest], targets[rest]), 1e-9)


@pytest.mark.parametrize("panel_rows", [1, 7, 128])
def test_the_likelihoods_gradients_are_autograds(panel_rows, monkeypatch):
    monkeypatch.setattr("somtab.model.kernel.process._PANEL_ROWS", panel_rows)
    rows, targets, amplitudes = problem()
    found = likelihood_gradients(rows[None], targets[None], amplitudes[None])
    logs = [torch.zeros(4, dtype=torch.float64, requires_grad=True) for _ in range(2)]
    K = plain_covariance(rows * (logs[0] / 2).exp(), amplitudes * logs[1].exp())
    twice_likelihood = -len(rows) * (targets * torch.linalg.solve(K, targets)).sum().log() - K.logdet()
    expected = torch.autograd.grad(twice_likelihood, logs)
    for slopes, slope in zip((found.weights_BF2, found.amplitudes_B42), expected, strict=True):
        assert_close(slopes[0, :, 0] - slopes[0, :, 1], slope, 1e-8)


def test_an_indefinite_covariance_gets_more_noise_and_its_neighbour_does_not():
    K = torch.stack([torch.eye(2), torch.tensor([[1, 1.003], [1.003, 1]])])
    inverse = precision(K, torch.tensor([1e-3, 1e-3]))
    assert_close(inverse[0], torch.eye(2) / 1.001, 1e-6)
    assert_close(inverse[1] @ (K[1] + 5e-3 * torch.eye(2)), torch.eye(2), 1e-3)
    assert precision(K * torch.nan, torch.tensor([1e-3, 1e-3])).isnan().all()


def test_far_rows_give_no_subnormal_numbers():
    rows = torch.linspace(0, 200, 400).view(1, -1, 1)
    terms = covariance(rows, rows, torch.ones(1, 4))
    assert min(terms.rough_BNT.min(), terms.smooth_BNT.min()) > torch.finfo(torch.float32).tiny


def test_the_basis_holds_ranks_indicators_and_uncorrelated_whitened_values():
    generator = np.random.default_rng(0)
    a, b, kind = generator.normal(size=400), generator.normal(size=400), generator.choice([-1, 0.5, 2], 400)
    X = torch.tensor(np.stack([a, a + b / 3, kind, np.full(400, 7)], 1), dtype=torch.float32)
    basis, cells = Basis.fit(X[None])
    raw = (cells + basis.centre_B1MP)[0].numpy()
    np.testing.assert_allclose(raw[:, :3, 1] / 12**0.5, (rankdata(X[:, :3], axis=0) - 0.5) / 400, atol=1e-6)
    np.testing.assert_allclose(raw[:, 2, 3:6] / 2, kind[:, None] == [-1, 0.5, 2], atol=1e-6)
    np.testing.assert_allclose(raw[:, 0, 3:].mean(1) / 2, raw[:, 0, 1] / 12**0.5, atol=1e-6)
    assert np.corrcoef(raw[:, :2, 0].T)[0, 1] > 0.9 and abs(np.corrcoef(raw[:, :2, 2].T)[0, 1]) < 0.05
    assert not raw[:, 3].any()


@given(seeds)
def test_the_order_of_context_rows_changes_nothing(model, seed):
    X, y = table(seed)
    order = torch.randperm(40, generator=torch.Generator().manual_seed(seed))
    assert_close(model(torch.cat([X[:, order], X[:, 40:]], 1), y[:, order]), model(X, y))


def test_a_query_depends_on_no_other_query(model):
    X, y = table(0)
    changed = X.clone()
    changed[:, 41:] = 3 * changed[:, 41:] + 1
    assert_close(model(changed, y)[:, 0], model(X, y)[:, 0])
    assert not torch.allclose(model(changed, y)[:, 1], model(X, y)[:, 1], atol=1e-3)


def test_padding_and_the_other_tasks_of_a_batch_change_nothing(model):
    X, y = table(1)
    y[0] %= 2
    padded = X.clone()
    padded[0, :, 3:] = 100 * X[1, :, 3:]
    assert_close(model(padded, y, torch.tensor([3, 5]))[0, :, :2], model(X[:1, :, :3], y[:1])[0, :, :2])


def test_cached_and_chunked_queries_equal_the_forward_pass(model):
    X, y = table(2)
    n_features = torch.tensor([4, 5])
    cache = model.encode_context(X[:, :40], y, n_features)
    chunks = [model.predict(cache, chunk) for chunk in X[:, 40:].split(3, dim=1)]
    assert_close(torch.cat(chunks, 1), model(X, y, n_features))


@pytest.mark.parametrize("case", ["one row", "one class", "constant table", "repeated rows", "a class of one row"])
def test_degenerate_contexts_give_finite_logits(model, case):
    X, y = table(3, context=1 if case == "one row" else 40)
    if case == "one class":
        y.zero_()
    elif case == "constant table":
        X.fill_(0.3)
    elif case == "repeated rows":
        X = X[:, torch.arange(47) % 2]
    elif case == "a class of one row":
        y[:, 0] = 4
    assert cached_logits(model, X, y).isfinite().all()


def test_every_parameter_of_the_head_learns():
    model = network(IN_BLOCKS)
    found = gradients(model, model(*table(4)))
    assert [name for name, gradient in found.items() if not gradient.isfinite().all()] == []
    assert [name for name, gradient in found.items() if name.startswith("kernel.") and not gradient.any()] == []
