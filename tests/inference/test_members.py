"""The ensemble's plan, and the arithmetic that joins its answers."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from somtab.config.model import ModelConfig
from somtab.inference.class_tree import grow_tree, tree_size
from somtab.inference.ensemble import Ensemble
from somtab.inference.members import MAX_FEATURES, plan_members


def plan(features, labels, count=4):
    return plan_members(
        features, np.zeros(features.shape[1], bool), labels, count, ModelConfig(), np.random.default_rng(0)
    )


def test_members_differ_in_feature_order_class_order_and_scaling():
    members = plan(np.zeros((8, 6)), np.arange(8) % 4)
    assert [member.scaling for member in members] == ["standard", "quantile", "standard", "power"]
    assert len({tuple(member.features) for member in members}) == 4
    assert all(sorted(member.features) == list(range(6)) for member in members)
    assert sorted(member.questions[0][0] for member in members) == [0, 1, 2, 3]


def test_of_a_wide_table_members_take_the_informative_features():
    X = np.random.default_rng(0).normal(size=(300, 1000))
    members = plan(X, (X[:, [5, 500, 995]].sum(axis=1) > 0).astype(int))
    assert all({5, 500, 995} <= set(member.features) for member in members)
    assert [len(member.features) for member in members] == [10, MAX_FEATURES, 10, MAX_FEATURES]


def test_a_table_just_over_the_limit_loses_few_features():
    X = np.random.default_rng(0).normal(size=(50, MAX_FEATURES + 2))
    assert len(plan(X, np.arange(50) % 2)[0].features) == MAX_FEATURES - 2


@given(st.integers(3, 160), st.integers(2, 10), st.integers(0, 2), st.booleans())
def test_a_tree_tells_every_class_apart_within_the_heads_size(classes, head, width, vary):
    rng = np.random.default_rng(0)
    questions = np.array(grow_tree(rng.normal(size=(classes, width)), np.arange(classes), head, rng if vary else None))
    assert len(np.unique(questions.T, axis=0)) == classes
    assert all(2 <= len(set(q[q >= 0])) == q.max() + 1 <= head for q in questions)
    assert tree_size(classes, head) == (len(questions), (questions >= 0).sum(axis=0).max())


def test_like_classes_share_a_group():
    labels = np.arange(20)
    root = grow_tree((labels % 2 * 100.0 + labels)[:, None], labels, 10, None)[0]
    assert len(set(root[::2])) == len(set(root[1::2])) == 1


class Counting:
    """Answers with the classes' shares among context rows of equal value, which any tree must reproduce."""

    config = ModelConfig()

    def encode_context(self, X, y):
        return X[0, :, 0], torch.nn.functional.one_hot(y[0], 10).float()

    def predict(self, cache, X):
        values, one_hot = cache
        return ((X[0] == values).float() @ one_hot + 1e-20).log()[None]


@pytest.mark.parametrize("classes", [3, 25, 150])
def test_class_orders_and_trees_are_undone_exactly(classes):
    counts = np.random.default_rng(0).integers(1, 6, size=(2, classes))
    groups, labels = np.divmod(np.repeat(np.arange(2 * classes), counts.ravel()), classes)
    X = groups[:, None].astype(float)
    ensemble = Ensemble(Counting(), torch.device("cpu"), plan(X, labels), X, np.zeros(1, bool), labels)
    assert_allclose(ensemble.answer(np.array([[0.0], [1.0]])), counts / counts.sum(1, keepdims=True), rtol=1e-5)
