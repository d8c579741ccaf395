"""The curves find what each column says, and little where it says nothing."""

import pytest
import torch
from torch.nn import functional

from somtab.config.model import ModelConfig
from somtab.model.extras.curves import CurveRead, fit_curves
from somtab.model.paper.context import Context

ROWS = 800


def chances(X, y):
    """Each class's chance for the rows after the first ROWS."""
    read = CurveRead(ModelConfig(), "classification")
    return read(X[None], y[None, :ROWS].long(), torch.ones(1, X.shape[1], dtype=torch.bool), Context(ROWS))[2][0, ROWS:]


@pytest.fixture
def X():
    torch.manual_seed(0)
    return torch.randn(2 * ROWS, 10)


@pytest.mark.parametrize(
    "label",
    [lambda x: x > 0.8, lambda x: x.abs() < 0.5, lambda x: (3 * x).sin() > 0, lambda x: (x > -0.4).long() + (x > 0.6)],
    ids=["threshold", "band", "wave", "three grades"],
)
def test_they_follow_one_column_among_ten(X, label):
    y = label(X[:, 3]).long()
    assert (chances(X, y).argmax(1) == y[ROWS:]).float().mean() > 0.9
    assert fit_curves(X[None, :ROWS], y[None, :ROWS], 10).strength_BM.argmax() == 3


def test_a_common_value_stands_apart_from_its_neighbours(X):
    y = torch.rand(len(X)) < 0.15
    X[y, 5] = 0.3
    assert (chances(X, y).argmax(1) == y[ROWS:]).all()


def test_they_come_near_the_true_chances_of_a_sum_even_if_its_columns_are_repeated(X):
    truth = (X[:, 0] - 2 * (X[:, 1] > 0.5)).sigmoid()
    y = torch.rand(len(X)) < truth
    for table in (X, X[:, :2].repeat(1, 5)):
        assert (chances(table, y)[:, 1] - truth[ROWS:]).abs().mean() < 0.08


@pytest.mark.parametrize("shares", [[1, 1], [200, 1], [100, 50, 1, 1, 1]])
def test_noise_leaves_the_shares_of_the_classes_even_where_some_are_rare(X, shares):
    shares = torch.tensor(shares) / sum(shares)
    y = torch.multinomial(shares, len(X), replacement=True)
    loss = functional.nll_loss((chances(X, y) + 1e-4).log(), y[ROWS:])
    assert loss < -shares[y[ROWS:]].log().mean() + 0.05
