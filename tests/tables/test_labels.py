import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.exceptions import DataConversionWarning

from somtab.errors import InputError
from somtab.tables.labels import encode_labels


@pytest.mark.parametrize(
    ("y", "classes"),
    [
        (["b ", "a", "b "], ["a", "b "]),
        (np.array(["1", "01", "1"]), ["01", "1"]),
        ([True, False, True], [False, True]),
        (pd.Series([True, False, True], dtype="boolean"), [False, True]),
        ([700, -3, 700], [-3, 700]),
        (pd.Series([2**60 + 1, 2**60, 2**60 + 1], dtype="Int64"), [2**60, 2**60 + 1]),
        (np.array([2.0, 1.0, 2.0]), [1.0, 2.0]),
        (pd.Categorical(["y", "x", "y"], categories=["z", "y", "x"]), ["x", "y"]),
        (["a", 1, "a"], [1, "a"]),
        (pl.Series(["y", "x", "y"], dtype=pl.Categorical), ["x", "y"]),
        (pa.chunked_array([[5], [2, 5]]), [2, 5]),
    ],
)
def test_classes_are_the_labels_as_given(y, classes):
    found, indices = encode_labels(y, 3)
    assert [(type(c), c) for c in found.tolist()] == [(type(c), c) for c in classes]
    assert indices.tolist() == [1, 0, 1]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([1, np.nan, 2], "'y' is missing .* in 1 of 3 rows, first at position 1"),
        (["a", None, "b"], "'y' is missing"),
        (["a", " ", "b"], "'y' is missing"),
        (pd.array([True, pd.NA, False]), "'y' is missing"),
        (pd.Categorical(["a", None, "b"]), "'y' is missing"),
        ([0.5, 1.0, 2.25], r"'y' is continuous \(0.5, 2.25\)"),
        ([1, np.inf, 2], "'y' is continuous"),
        ([1, "1", 2], "'y' holds both 1 and '1'"),
        ([[1], [2], [3, 4]], "'y' holds values that cannot be classes"),
        ([1, 2], "3 rows but the target 'y' has 2"),
    ],
)
def test_unusable_targets_are_refused_by_name(values, message):
    with pytest.raises(InputError, match=message):
        encode_labels(pd.Series(values, name="y"), 3)


def test_whole_numbers_that_hardly_repeat_are_not_classes():
    with pytest.raises(InputError, match="300 distinct values in 300 rows"):
        encode_labels(np.arange(300) * 1000, 300)
    with pytest.warns(UserWarning, match="looks continuous"):
        encode_labels(np.arange(30), 30)
    assert len(encode_labels(np.arange(300) % 150, 300)[0]) == 150


def test_a_table_of_one_column_is_a_target_but_not_one_of_two():
    with pytest.warns(DataConversionWarning):
        assert encode_labels(pl.DataFrame({"y": ["b", "a"]}), 2)[1].tolist() == [1, 0]
    with pytest.raises(InputError, match=r"shape is \(2, 2\)"):
        encode_labels(np.eye(2), 2)
