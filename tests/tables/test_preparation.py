"""Target statistics carry what a category says, and nothing of a row's own target."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from somtab.tables.preparation import MOST_STATISTICS, _Levels, fit_preparation
from somtab.tables.scaling import fit_scaling

RNG = np.random.default_rng(0)
SHOP, NUMBER = RNG.integers(150, size=1500), RNG.normal(size=1500)
TABLE = np.column_stack([SHOP, NUMBER, RNG.normal(size=1500)])
CODED = np.array([True, False, False])


def prepare(y, table=TABLE, coded=CODED, statistics=True):
    context, of_queries = fit_preparation(
        table[:1000], coded, y[:1000], "quantile", np.random.default_rng(0), statistics
    )
    return context, of_queries(table[1000:])


def correlation(a, b):
    return np.corrcoef(a, b)[0, 1]


def test_without_statistics_each_column_is_scaled_alone():
    context, queries = prepare(SHOP % 2, statistics=False)
    for j, scaling in enumerate(["standard", "quantile", "quantile"]):
        assert_allclose(np.r_[context[:, j], queries[:, j]], fit_scaling(TABLE[:1000, j], scaling)(TABLE[:, j]), 1e-6)


@pytest.mark.parametrize(
    "y",
    [SHOP % 2, np.sin(SHOP * 7.0) * 1e9, (SHOP % 2) ^ (NUMBER > 0), np.sin(SHOP * 7.0) * NUMBER],
    ids=["class", "number", "class with a slope", "number with a slope"],
)
def test_a_statistic_follows_the_target(y):
    _, queries = prepare(y)
    assert max(correlation(column, y[1000:]) for column in queries.T[3:]) > 0.8


def test_each_class_gets_a_statistic():
    _, queries = prepare(SHOP % 5)
    assert sorted(queries[SHOP[1000:] % 5 == k, 3:].mean(axis=0).argmax() for k in range(5)) == [0, 1, 2, 3, 4]


def test_a_category_of_noise_is_left_out():
    y = (NUMBER + np.random.default_rng(1).normal(size=1500) > 0).astype(int)
    assert_array_equal(prepare(y)[0], prepare(y, TABLE[:, 1:], CODED[1:])[0])


def test_a_statistic_tells_no_more_of_a_context_row_than_of_a_query():
    rng = np.random.default_rng(1)
    y = (rng.normal(size=150)[SHOP] + 1.5 * rng.normal(size=1500) > 0).astype(int)
    context, queries = prepare(y)
    assert 0.1 < correlation(context[:, 3], y[:1000]) < correlation(queries[:, 3], y[1000:]) + 0.05
    # With leave-one-out statistics, this would be -1 within every level.
    within = [correlation(context[rows, 3], y[:1000][rows]) for rows in (SHOP[:1000] == np.arange(150)[:, None])
              if 0 < y[:1000][rows].sum() < rows.sum()]  # fmt: skip
    assert np.mean(within) > -0.6


def test_an_unseen_level_has_no_effect():
    _, of_queries = fit_preparation(TABLE, CODED, SHOP % 2, "standard", np.random.default_rng(0), True)
    even, odd, *unseen = of_queries(np.array([[code, 0, 0] for code in (0, 1, 70.5, -1, 999, np.nan)]))[:, 3]
    assert len(set(unseen)) == 1
    assert even + 0.5 < unseen[0] < odd - 0.5


def test_the_added_columns_are_bounded():
    context, _ = prepare(SHOP % 10, np.tile(TABLE[:, :1], 8), np.ones(8, bool))
    assert context.shape[1] == 8 + MOST_STATISTICS


@given(st.lists(st.integers(0, 4), min_size=1, max_size=30))
def test_running_sums_are_those_of_a_plain_loop(codes):
    rng = np.random.default_rng(0)
    order, values = rng.permutation(len(codes)), rng.normal(size=(len(codes), 2))
    expected, sums = np.zeros_like(values), np.zeros((5, 2))
    for row in order:
        expected[row] = sums[codes[row]]
        sums[codes[row]] += values[row]
    assert_allclose(_Levels(np.array(codes, dtype=float), order).before(values), expected, atol=1e-12)
