from math import log

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn import metrics as reference

from somtab.errors import SomtabError
from somtab.evaluation.metrics import Scores, mean_scores, roc_auc, score


def test_scores_worked_on_paper():
    # Predictions are 0, 0 (a tie goes to the first), 1, 1. F1 is 2/3 for class 0, 1/2 for 1, and 0 for 2.
    probabilities = [[0.8, 0.1, 0.1], [0.5, 0.5, 0.0], [0.25, 0.5, 0.25], [0.1, 0.7, 0.2]]
    expected = (0.5, 7 / 18, -log(0.8 * 0.5 * 0.5 * 0.2) / 4)
    assert score([0, 1, 1, 2], probabilities) == pytest.approx(expected)


def test_a_class_that_is_neither_present_nor_predicted_stays_out_of_macro_f1():
    assert score([0, 1], [[1, 0, 0], [0, 1, 0]]) == (1.0, 1.0, 0.0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_certain_mistake_costs_the_same_in_any_precision(dtype):
    assert score([1], np.array([[1, 0]], dtype=dtype)).log_loss == pytest.approx(52 * log(2))


def test_roc_auc_counts_a_tie_as_half():
    # The four pairs: 0.4 > 0.1, 0.4 = 0.4, 0.9 > 0.1, 0.9 > 0.4.
    second = np.array([0.1, 0.4, 0.4, 0.9])
    probabilities = np.stack([1 - second, second], axis=1)
    assert roc_auc([0, 0, 1, 1], probabilities) == 3.5 / 4
    assert roc_auc([1, 1, 1, 1], probabilities) is None
    assert roc_auc([0, 1], [[1, 0, 0], [0, 1, 0]]) is None


@given(seed=st.integers(0, 10**6), classes=st.integers(2, 5), rows=st.integers(1, 40))
def test_scores_agree_with_scikit_learn(seed, classes, rows):
    rng = np.random.default_rng(seed)
    labels = rng.integers(classes, size=rows)
    probabilities = rng.multinomial(4, np.ones(classes) / classes, size=rows) / 4  # Rich in ties and zeros.
    predicted = probabilities.argmax(axis=1)
    assert score(labels, probabilities) == pytest.approx(
        (
            np.mean(labels == predicted),
            reference.f1_score(labels, predicted, average="macro"),
            reference.log_loss(labels, probabilities, labels=range(classes)),
        )
    )
    if classes == len(set(labels)) == 2:
        assert roc_auc(labels, probabilities) == pytest.approx(reference.roc_auc_score(labels, probabilities[:, 1]))


@pytest.mark.parametrize("bad", [[[np.nan, 1]], [[np.inf, 0]], [[-0.5, 1.5]], [[0.2, 0.2]], [[1, 0], [1, 0]], [1]])
def test_what_is_not_a_distribution_is_refused(bad):
    with pytest.raises(SomtabError, match="probabilities"):
        score([0], bad)


def test_mean_scores():
    assert mean_scores([Scores(1, 0.5, 0), Scores(0, 0.5, 3)]) == (0.5, 0.5, 1.5)
