import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsClassifier

from somtab.evaluation.cross_validation import GUESS, MODEL, assign_folds, cross_validate
from somtab.inference.train_file import TrainingRows


def noise(copies):
    rng = np.random.default_rng(0)
    rows = np.tile(np.arange(100), copies)
    X, y = pd.DataFrame({"x": rng.normal(size=100)}), pd.Series([0, *rng.integers(1, 3, 99)])
    return TrainingRows(X.iloc[rows], y.iloc[rows], ["rare", "a", "b"])


def test_folds_are_equal_and_share_out_each_class():
    rows = noise(1)
    counts = pd.crosstab(assign_folds(rows), rows.y)
    assert counts.sum(axis=1).tolist() == [20] * 5
    assert (counts.max() - counts.min()).max() <= 1


@pytest.mark.slow
def test_a_model_that_recalls_rows_gains_nothing_from_their_copies():
    held = cross_validate(KNeighborsClassifier(1), noise(3), lambda _: None)
    assert np.bincount(held.truth).tolist() == np.bincount(noise(3).y).tolist()
    assert np.mean(held.answers[MODEL].argmax(axis=1) == held.truth) < 0.7
    for method in (MODEL, GUESS):
        assert not held.answers[method][held.truth == 0, 0].any()
