"""What the prior has beyond the paper: no twins, records, gaps, numeric targets and the estimators' preparation."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy import stats

from somtab.config.load import load_recipe
from somtab.errors import InputError
from somtab.prior import sample_task
from somtab.prior.generate import generate_raw_task, generate_task
from somtab.prior.preparation import prepare
from somtab.prior.realism.records import zipf_levels
from somtab.prior.realism.shapes import SHAPES
from somtab.prior.realism.skill import skill
from somtab.prior.realism.twins import separate_twins
from tests.prior.support import assert_shares, assert_valid, configured, make_draws

RECORDS = {"records.share": 1, "gaps.rate": 0.5}


def twin_share(tasks):
    twins = []
    for task in tasks:
        likeness = np.abs(np.corrcoef(stats.rankdata(task.X, axis=0).T) - np.eye(task.X.shape[1]))
        twins += [row.max() > 0.999 for row, x in zip(likeness, task.X.T, strict=True) if len(np.unique(x)) > 100]
    return np.mean(twins)


@pytest.mark.slow
def test_twins_are_rare_by_default_and_the_labels_stay_as_they_were():
    now, before = ([sample_task(s, 400, 50, prior) for s in range(40)] for prior in ("dch-tailmix", configured()))
    assert twin_share(now) < 0.03 < 0.1 < twin_share(before)
    assert all(np.array_equal(a.y, b.y) for a, b in zip(now, before, strict=True))


def test_the_first_twin_and_all_other_columns_are_left_alone():
    x, other = np.random.default_rng(0).standard_normal((2, 300), np.float32)
    columns = np.array([x, other, -np.exp(x), x > 0, x > 0], np.float32)
    before = columns.copy()
    separate_twins(make_draws(0, {"observation.twin_noise": (0.2, 0.2)}), columns)
    assert (columns != before).any(axis=1).tolist() == [False, False, True, False, False]
    assert 0.8 < -stats.spearmanr(columns[0], columns[2]).statistic < 0.999


@given(st.integers(0, 2**32), st.integers(16, 200), st.integers(1, 30))
@example(15998, 16, 19)  # Its gaps leave one value in a column.
def test_records_of_any_shape_are_valid(seed, rows, features):
    address = configured(RECORDS), (seed,), rows, features, rows // 2
    has_gaps = np.isnan(generate_raw_task(*address).X).any(axis=0)
    assert_valid(generate_task(*address), rows, features, rows // 2, has_gaps)


@given(st.integers(0, 2**32), st.integers(8, 200), st.integers(1, 20), st.sampled_from(["task", "context"]))
def test_regression_tasks_of_any_shape_are_valid(seed, rows, features, preparation):
    prior = configured(RECORDS | {"records.share": 0.6, "preparation": preparation})
    task = sample_task(seed, rows, features, prior, n_context=rows // 2, task="regression")
    assert task.y.dtype == task.X.dtype == np.float32 and task.y.shape == (rows,) and task.info["classes"] == 0
    assert np.isfinite(task.y).all() and np.abs(task.X).max() <= 4 and task.y[: rows // 2].std() >= 0.1


def test_an_unknown_task_is_refused():
    with pytest.raises(InputError, match="'classification' or 'regression'"):
        sample_task(task="ranking")


def test_records_have_what_users_tables_have():
    raws = [generate_raw_task(configured(RECORDS), (key,), 300, 8, 200) for key in range(150)]
    weights = configured().records.mechanisms.weights()
    assert_shares((raw.info["mechanism"] for raw in raws), {k: w / sum(weights.values()) for k, w in weights.items()})
    assert 0.35 < np.mean([np.isnan(raw.X).any() for raw in raws]) < 0.6
    categories = [x for raw in raws for x in raw.X.T[raw.categorical] if not np.isnan(x).any()]
    assert any(len(set(x)) > 50 and set(x[200:]) - set(x[:200]) for x in categories)
    assert any(np.bincount(raw.y).min() < 0.03 * 300 for raw in raws)


def test_numeric_targets_take_real_shapes():
    targets = [sample_task(s, 300, 4, configured(RECORDS), task="regression").y for s in range(80)]
    modes = [np.unique(y, return_counts=True)[1] for y in targets]
    assert any(stats.skew(y) > 3 for y in targets) and any(abs(stats.skew(y)) < 0.2 for y in targets)
    assert any(len(counts) < 12 for counts in modes) and any(counts.max() > 90 < len(counts) for counts in modes)
    assert set(SHAPES) == {*configured().regression.shapes.weights(), *configured().records.shapes.weights()}


def test_levels_follow_zipfs_law():
    levels = zipf_levels(make_draws(0, {"records.levels": (20, 20), "records.zipf_exponent": (1, 1)}), 50_000)
    expected = 1 / np.arange(1, 21)
    np.testing.assert_allclose(np.sort(np.bincount(levels))[::-1] / 50_000, expected / expected.sum(), atol=0.006)


@pytest.mark.parametrize("rate", [0, 1])
def test_gaps_tell_of_the_target_only_when_informative(rate):
    prior = configured(RECORDS | {"gaps.rate": 1, "gaps.informative_rate": rate, "gaps.missing": (0.3, 0.3)})
    raws = [generate_raw_task(prior, (key,), 400, 6, 200, "regression") for key in range(20)]
    links = [abs(np.corrcoef(gaps, raw.y)[0, 1]) for raw in raws for gaps in np.isnan(raw.X.T) if gaps.any()]
    assert (max(links) > 0.25) == bool(rate)


def test_skill_tells_a_learnable_target_from_noise():
    rng = np.random.default_rng(0)
    columns = rng.standard_normal((8, 200), np.float32)
    assert skill(columns, (columns[3] > 0).astype(np.int64)) > 0.8 > 0.2 > skill(columns, rng.integers(2, size=200))
    assert skill(columns, columns[3] ** 3) > 0.5 > 0.1 > skill(columns, rng.standard_normal(200, np.float32))


def test_tasks_without_skill_are_drawn_again():
    prior = configured({"records.share": 1, "validity.min_skill": 0.3, "validity.unskilled_rate": 0})
    raws = [generate_raw_task(prior, (key,), 100, 5, 50) for key in range(30)]
    assert min(skill(raw.X.T, raw.y) for raw in raws) >= 0.25
    assert sum(raw.info["rejections"].get("unskilled", 0) for raw in raws) > 5


def test_with_the_estimators_preparation_the_queries_have_no_say_in_the_context():
    prior = configured({"records.share": 1, "records.group_rate": 1, "preparation": "context"})
    for key in range(10):
        raw = generate_raw_task(prior, (key,), 200, 6, 150)
        before = prepare(prior, (key,), raw, 150)
        raw.X[150:] *= 7
        raw.y[150:] = 0
        after = prepare(prior, (key,), raw, 150)
        assert np.array_equal(before[:150], after[:150]) and not np.array_equal(before[150:], after[150:])


def test_paper_leaves_all_but_the_separation_of_twins_off():
    paper = load_recipe("paper").prior
    assert paper == configured({"observation.twin_noise": paper.observation.twin_noise})
    assert (paper.records.share, paper.gaps.rate, paper.validity.min_skill, paper.preparation) == (0, 0, 0, "task")
