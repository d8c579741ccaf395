import numpy as np
import pandas as pd
import pytest

from somtab.config.load import load_recipe
from somtab.evaluation.data.datasets import make_dataset
from somtab.experiments.table_traits import TRAITS, column_traits, measure_traits, prior_examples, real_examples

ROWS = np.arange(400)


def test_column_traits_on_a_worked_case():
    a, b = np.random.default_rng(0).normal(size=(2, 400))
    X = pd.DataFrame({"a": a, "twin": -np.exp(a), "b": np.where(ROWS < 100, np.nan, b), "flag": ROWS % 2, "one": 1.0})
    traits = column_traits(X.assign(code=pd.Categorical(ROWS)))
    assert TRAITS["closest"].summarise(np.array(traits["closest"])) == pytest.approx(2 / 3)
    assert (traits["values"], traits["gaps"]) == ([400, 400, 300, 2, 400], [100 / 2400])
    assert [tail > 5 for tail in traits["tail"]] == [False, True, False]


def test_a_linear_model_gains_on_a_line_and_only_a_forest_on_a_bowl():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-1.5, 1.5, 400), "kind": rng.choice(["a", "b", None], 400)})
    targets = [X.x + 3 * (X.kind == "b"), X.x**2, X.x.abs() > 1]
    traits = measure_traits(real_examples(make_dataset("t", X, y, ROWS[:200], ROWS[200:]) for y in targets))
    assert min(traits["forest"]) > 0.8 and traits["linear"][0] > 0.99 and max(traits["linear"][1:]) < 0.2
    assert traits["balance"] == pytest.approx([0.5], abs=0.15) and traits["skew"][1] == pytest.approx(0.64, abs=0.25)


def test_the_priors_tasks_keep_their_gaps_and_take_the_widths_of_the_real_tables():
    recipe = load_recipe("smoke", ["prior.records.share=1", "prior.gaps.rate=1"])
    tasks = [data.X_context for data in prior_examples(recipe, [3, 12], 4)]
    assert [X.shape for X in tasks] == [(400, 3), (400, 12)] * 2 and tasks[1].isna().any(axis=None)
