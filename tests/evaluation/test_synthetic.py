import numpy as np
import pytest

from somtab.evaluation.metrics import mean_scores
from somtab.evaluation.synthetic import forest_on_synthetic, score_synthetic, synthetic_datasets


@pytest.mark.parametrize("task", ["classification", "regression"])
def test_the_set_holds_each_combination_once_and_a_smaller_set_is_its_start(task):
    datasets = synthetic_datasets(task)
    assert {data.task for data in datasets} == {task}
    kinds = [(data.name[:-4], len(data.y_context)) for data in datasets]
    assert len(set(kinds)) == 12 and {kinds.count(kind) for kind in kinds} == {5}
    assert [data.fingerprint() for data in synthetic_datasets(task, 3)] == [data.fingerprint() for data in datasets[:3]]
    assert all(np.ptp(data.y_query) for data in datasets)


@pytest.mark.slow
def test_the_forest_is_a_line_that_an_untrained_model_is_above(tiny_model):
    forest, untrained = forest_on_synthetic("classification", 6), score_synthetic(tiny_model, 6)
    assert list(forest) == list(untrained) and untrained == score_synthetic(tiny_model, 6)
    assert mean_scores(forest.values()).loss < 0.9 * mean_scores(untrained.values()).loss
