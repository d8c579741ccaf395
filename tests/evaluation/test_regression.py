from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score, root_mean_squared_error

from somtab.errors import InputError, SomtabError
from somtab.evaluation.aggregate import compare
from somtab.evaluation.baselines import baseline_methods
from somtab.evaluation.data.bundled import bundled_datasets
from somtab.evaluation.data.datasets import make_dataset
from somtab.evaluation.data.sources import find_sources, load_datasets
from somtab.evaluation.measure import measure
from somtab.evaluation.methods import Runtime, model_methods
from somtab.evaluation.metrics import SCORED_LEVELS, score_regression, scores_from
from somtab.evaluation.results import ResultsFolder
from somtab.evaluation.scoring import score_estimator
from somtab.storage.folder import open_folder
from tests.evaluation.helpers import evaluate, read_results, row, table, write_tables, write_talent

FIXTURE = Path(__file__).parents[1] / "fixtures" / "results-v2"


def prices():
    frame = table()
    return frame.assign(target=100 * frame["size [cm]"] + 5)


def dataset_of(target, task=None):
    is_query = np.arange(len(target)) % 2 == 0
    return make_dataset("t", pd.DataFrame({"x": range(len(target))}), target, ~is_query, is_query, task=task)


def test_the_scores_of_a_gaussian_forecast_are_those_of_theory():
    y = 7 + 3 * norm.ppf((np.arange(2000) + 0.5) / 2000)
    points, quantiles = np.full(2000, 8.0), np.tile(7 + 3 * norm.ppf(SCORED_LEVELS), (2000, 1))
    scores = score_regression(y, points, quantiles)
    assert (scores.r2, scores.rmse) == pytest.approx((r2_score(y, points), root_mean_squared_error(y, points)))
    assert (scores.crps, scores.scaled_crps) == pytest.approx((3 / np.pi**0.5, 1 / np.pi**0.5), rel=0.002)
    assert scores.coverage == 0.9 and scores_from(scores._asdict()) == scores


@pytest.mark.parametrize(
    ("y", "points", "message"), [([1, 2], [1, np.nan], "NaN"), ([1, 1], [1, 2], "same target"), ([1, 2], [1], "2 rows")]
)
def test_what_cannot_be_scored_is_refused(y, points, message):
    with pytest.raises(SomtabError, match=message):
        score_regression(y, points, np.zeros((2, len(SCORED_LEVELS))))


def test_the_intervals_that_a_point_baseline_is_given_cover_nine_tenths():
    rng, rows = np.random.default_rng(0), np.arange(8000)
    X = pd.DataFrame({"x": rng.normal(size=8000)})
    data = make_dataset("t", X, X.x + rng.exponential(size=8000), rows[:4000], rows[4000:])
    assert score_estimator(lambda _: LinearRegression(), [data])["t"].coverage == pytest.approx(0.9, abs=0.025)


@pytest.mark.parametrize(
    ("target", "asked", "found"),
    [
        (np.arange(60) % 3, None, "classification"),
        (np.arange(60) % 3, "regression", "regression"),
        (np.arange(60), None, "classification"),
        (np.arange(60) ** 2, None, "regression"),
        (np.arange(60) ** 2, "classification", "classification"),
        (np.arange(60) // 2 * 10, None, "classification"),
        (np.arange(60) / 7, "classification", "regression"),
        (np.array(["1", "2", "3"] * 20), "regression", "classification"),
    ],
)
def test_the_target_says_what_the_task_is_and_only_whole_numbers_can_be_told_otherwise(target, asked, found):
    assert dataset_of(target, asked).task == found


def test_an_infinite_or_constant_target_is_refused():
    with pytest.raises(InputError, match="infinite target"):
        dataset_of(np.array([0.5, np.inf, 1, 2]))
    with pytest.raises(InputError, match="all have one target"):
        dataset_of(np.full(8, 0.5))
    with pytest.raises(InputError, match="R² is undefined"):
        dataset_of(np.arange(8) / 3).limited(max_queries=1)


def test_talent_says_what_its_task_is_and_a_subsample_keeps_rows_with_their_targets(tmp_path):
    write_talent(tmp_path / "prices", "regression", N=np.arange(8.0)[:, None], y=np.arange(8))
    (data,) = load_datasets(tmp_path, task="regression", max_context=3)
    assert (data.task, len(data.y_context)) == ("regression", 3)
    assert data.y_context.tolist() == data.X_context["N0"].tolist()


def test_the_bundled_regressions_do_not_hold_their_own_target():
    datasets = bundled_datasets("regression")
    assert len(datasets) == len(find_sources("bundled-regression")) == 12
    assert {data.name for data in load_datasets("bundled", task="regression")} == {data.name for data in datasets}
    for data in datasets:
        assert data.task == "regression"
        assert data.X_context.corrwith(pd.Series(data.y_context)).abs().max() < 0.95


@pytest.mark.parametrize("name", ["random-forest", "xgboost", pytest.param("catboost", marks=pytest.mark.slow)])
def test_a_baseline_learns_a_regression(name, tmp_path):
    pytest.importorskip(name.replace("random-forest", "sklearn"))
    prices().to_parquet(tmp_path / "t.parquet")
    (method,) = baseline_methods([name], tasks=["regression"])
    assert measure(method, find_sources(tmp_path)[0].load(), Runtime()).scores.r2 > 0.9


def test_rmse_is_averaged_so_that_units_do_not_matter():
    cases = [("mm", "a", 4000.0), ("mm", "b", 1000.0), ("km", "a", 0.001), ("km", "b", 0.001)]
    rows = [
        row(name, method, task="regression", rmse=rmse, crps=rmse, r2=0.5, coverage=0.9) for name, method, rmse in cases
    ]
    comparison = compare([*rows, row("classes", "a")], task="regression")
    a, b = comparison.metrics["rmse"]
    assert a.value / b.value == pytest.approx(2) and comparison.wins[1][0].value == 0.75


@pytest.mark.slow
def test_a_folder_of_both_kinds_has_a_summary_for_each(tmp_path, capsys):
    data, out = write_tables(tmp_path / "data", "kinds"), tmp_path / "out"
    prices().to_parquet(data / "prices.parquet")
    assert evaluate(data, "--baselines", "extra-trees", "--out", out) == 0
    kinds, amounts = read_results(out)
    assert (kinds["task"], kinds["rmse"], amounts["task"], amounts["accuracy"]) == (
        "classification",
        "",
        "regression",
        "",
    )
    assert float(amounts["r2"]) > 0.9 and 0 < float(amounts["crps"]) < float(amounts["rmse"])
    page = (out / "report.html").read_text()
    assert "Summary (regression)" in page and "Summary (classification)" in page
    assert evaluate(data, "--baselines", "extra-trees", "--task", "regression", "--out", out) == 0
    assert [line["status"] for line in read_results(out)] == ["skipped", "ok"]
    assert "Resumed: 1 of 2" in capsys.readouterr().err


def test_a_model_of_the_wrong_task_is_refused_by_name(tiny_model):
    with pytest.raises(InputError, match="mine is a classification model"):
        model_methods([f"mine={tiny_model}"], "regression")


def test_results_of_version_2_still_open():
    (stored,) = ResultsFolder(open_folder(FIXTURE)).stored.values()
    assert (stored.dataset, stored.task, stored.format_version) == ("diabetes", "regression", 2)
    assert float(read_results(FIXTURE)[0]["crps"]) == stored.crps
