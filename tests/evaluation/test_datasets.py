from dataclasses import replace
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from somtab.errors import InputError
from somtab.evaluation.data.datasets import make_dataset, stratified_rows
from somtab.evaluation.encoding import as_complete, as_numbers
from somtab.evaluation.scoring import fit_and_predict
from tests.evaluation.helpers import BaseRates, dataset


@given(counts=st.lists(st.integers(1, 60), min_size=2, max_size=6), extra=st.integers(0, 100), seed=st.integers(0, 99))
def test_a_subsample_keeps_every_class_and_lies_inside_a_larger_one(counts, extra, seed):
    labels = np.repeat(np.arange(len(counts)), counts)
    size = len(counts) + extra
    rows = stratified_rows(labels, size, (seed,), at_least=1)
    assert len(set(rows)) == min(size, len(labels))
    assert set(labels[rows]) == set(labels)
    assert set(rows) <= set(stratified_rows(labels, size + 5, (seed,), at_least=1))


def test_a_subsample_keeps_the_classes_shares():
    labels = np.repeat([0, 1, 2], [700, 200, 100])
    assert np.bincount(labels[stratified_rows(labels, 50, (0,), at_least=1)]).tolist() == [35, 10, 5]


def test_a_subsample_follows_the_seed_and_keeps_rows_with_their_labels():
    y = np.arange(100) % 2
    whole = make_dataset("rows", pd.DataFrame({"row": np.arange(100)}), y, np.arange(60), np.arange(60, 100))
    part = whole.limited(20, 10)
    assert (len(part.y_context), len(part.y_query)) == (20, 10)
    assert (part.X_context["row"] % 2 == part.y_context).all() and (part.X_query["row"] % 2 == part.y_query).all()
    assert part.fingerprint() == whole.limited(20, 10).fingerprint() != whole.limited(20, 10, seed=1).fingerprint()


def test_a_context_too_small_for_its_classes_is_refused():
    with pytest.raises(InputError, match="at least 3 context rows"):
        dataset().limited(max_context=2)


def test_the_fingerprint_follows_every_part():
    base = dataset()
    changed = [
        replace(base, X_context=base.X_context.assign(gappy=0.0)),
        replace(base, X_query=base.X_query.assign(colour="c0")),
        replace(base, y_context=base.y_context[::-1]),
        replace(base, y_query=base.y_query[::-1]),
    ]
    assert len({each.fingerprint() for each in [base, dataset(), *changed]}) == 5


def test_a_class_that_the_context_lacks_gets_no_probability():
    data = make_dataset("gap", pd.DataFrame({"x": range(5)}), ["a", "c", "c", "c", "b"], [0, 1, 2, 3], [4])
    assert fit_and_predict(BaseRates(), data).tolist() == [[0.25, 0.0, 0.75]]


def test_decimals_and_dates_held_as_objects_are_numbers():
    X = pd.DataFrame(
        {"price": [Decimal("9.5"), None, Decimal("10")], "day": [date(1970, 1, 3), None, date(1500, 1, 1)]}
    )
    data = as_numbers(make_dataset("objects", X, [0, 1, 0], [0, 1], [2]))
    np.testing.assert_array_equal(data.X_context, [[9.5, 2], [np.nan, np.nan]])
    np.testing.assert_array_equal(data.X_query, [[10, (date(1500, 1, 1) - date(1970, 1, 1)).days]])


def test_encoding_learns_from_the_context_alone():
    X = pd.DataFrame(
        {
            "text": ["b", "c", None, "a", "c"],
            "number": [1.0, 3.0, np.inf, 100.0, np.nan],
            "flag": pd.array([True, False, None, True, True], dtype="boolean"),
            "day": pd.to_datetime(["1970-01-02", "1970-01-04", None, "1970-01-01", "1970-01-11"]),
            "empty": [None, None, None, "x", None],
        }
    )
    data, nan = make_dataset("kinds", X, [0, 1, 0, 1, 0], [0, 1, 2], [3, 4]), np.nan
    np.testing.assert_array_equal(as_numbers(data).X_context, [[0, 1, 1, 1, nan], [1, 3, 0, 3, nan], [nan] * 5])
    np.testing.assert_array_equal(as_numbers(data).X_query, [[nan, 100, 1, 0, nan], [1, nan, 1, 10, nan]])
    assert as_complete(data).X_query["x1"].tolist() == [100, 2]
