"""Regression in the network: its quantiles, its loss, its file, and its start from a classifier."""

import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

from somtab.config.load import load_recipe
from somtab.errors import InputError
from somtab.model import quantiles
from somtab.model.format import load_model, read_task, save_model
from somtab.training.initial import initial_model
from tests.model.tiny import assert_close, cached_logits, random_task, tiny_network

HEAD = {"enabled": True, "form": 2, "width": 8}
KERNELS = {"plain": {}, "kernel": HEAD, "blocks": HEAD | {"block_rows": 16, "inducing_rows": 8}}


@pytest.fixture(scope="module", params=KERNELS)
def model(request):
    return tiny_network("regression", kernel=KERNELS[request.param]).requires_grad_(False)


def table(seed=0):
    X, _ = random_task(context=40, seed=seed)
    return X, (X[:, :40, 0] + X[:, :40, 1].square()).clamp_min(0)


@given(st.integers(0, 1000))
def test_bent_quantiles_never_cross(seed):
    controls = 30 * torch.randn(2, 5, quantiles.CONTROLS, generator=torch.Generator().manual_seed(seed))
    assert (quantiles.bend(quantiles.normal_quantiles(controls), controls).diff() >= 0).all()


def test_controls_of_zero_leave_the_base():
    controls = torch.zeros(1, 1, quantiles.CONTROLS)
    found = quantiles.bend(quantiles.normal_quantiles(controls), controls)
    np.testing.assert_allclose(found[0, 0], norm.ppf(quantiles.LEVELS), atol=1e-5)


def test_the_pinball_loss_of_a_normal_is_its_crps():
    y = torch.tensor([[-2.0, 0.0, 0.7]])
    expected = y.numpy() * (2 * norm.cdf(y) - 1) + 2 * norm.pdf(y) - np.pi**-0.5
    np.testing.assert_allclose(quantiles.pinball(quantiles.normal_quantiles(y), y), expected, atol=2e-3)


def test_interpolated_quantiles_are_numpys():
    sample, levels = table()[1].sort(1).values, torch.linspace(0, 1, 23).expand(2, -1)
    expected = np.quantile(sample, levels[0], axis=1, method="hazen").T
    np.testing.assert_allclose(quantiles.interpolate(sample, levels), expected, atol=1e-5)


def test_quantiles_rise_and_follow_a_change_of_units(model):
    X, y = table()
    found = model(X, y)
    assert found.shape == (2, 7, len(quantiles.LEVELS)) and (found.diff() >= 0).all()
    assert_close((model(X, 250 * y - 1000) + 1000) / 250, found, 2e-3)


def test_cached_queries_equal_the_forward_pass(model):
    assert_close(cached_logits(model, *table()), model(*table()), 1e-3)


@pytest.mark.parametrize("rows", [1, 40])
def test_a_constant_target_is_every_quantile(model, rows):
    assert (model(table()[0], torch.full((2, rows), 3.0)) == 3).all()


def test_the_task_is_stored_with_the_model(model, tmp_path):
    save_model(model, tmp_path, {})
    assert read_task(tmp_path) == "regression"
    assert torch.equal(load_model(tmp_path).requires_grad_(False)(*table()), model(*table()))
    document = json.loads((tmp_path / "config.json").read_text())
    (tmp_path / "config.json").write_text(json.dumps(document | {"task": "ranking"}))
    with pytest.raises(InputError, match=r"'ranking'.*Upgrade"):
        load_model(tmp_path)


@pytest.mark.parametrize("name", ["smoke"])
def test_a_regressor_starts_from_a_classifier_and_not_the_reverse(tmp_path, name):
    classifier = initial_model(load_recipe(name, ["seed=1"]))
    save_model(classifier, tmp_path, {})
    regressor = initial_model(load_recipe(name, ["task=regression"]), tmp_path)
    assert regressor.task == "regression"
    assert torch.equal(regressor.late_labels.weight, classifier.late_labels.weight)
    assert not torch.equal(regressor.head.down.weight, classifier.head.down.weight)
    save_model(regressor, tmp_path, {})
    with pytest.raises(InputError, match="is a regression model"):
        initial_model(load_recipe(name), tmp_path)
