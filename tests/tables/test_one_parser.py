"""A frame of text and the file that it saves give the model the same numbers."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from somtab.errors import InputError
from somtab.tables.encoder import fit_encoder
from somtab.tables.frames import as_frame
from somtab.tables.labels import encode_targets
from somtab.tables.read import read_pair

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
VALUES = np.random.default_rng(0).uniform(-9000, 9000, 60).round(2)
DAYS = pd.Timestamp("1950-01-01") + pd.to_timedelta(np.abs(VALUES).round() * 2, "D")
SECONDS = (DAYS - pd.Timestamp(0)).total_seconds()
SWAPPED = str.maketrans(".,", ",.")
COLUMNS = {
    "dollars": ([f"${v:,.2f}" for v in VALUES], VALUES),
    "euros": ([f"{v:,.2f} €".translate(SWAPPED) for v in VALUES], VALUES),
    "brackets": ([f"({-v:,.2f})" if v < 0 else f"{v:,.2f}" for v in VALUES], VALUES),
    "percent": ([f"{v}%" for v in VALUES], VALUES / 100),
    "commas": ([f"{v}".translate(SWAPPED) for v in VALUES], VALUES),
    "spaces": ([f"{v:,.2f}".replace(",", "\u00a0") for v in VALUES], VALUES),
    "kilos": ([f"{v} kg" for v in VALUES], VALUES),
    "gaps": ([f"{v}" if v > 0 else "unknown" for v in VALUES], np.where(VALUES > 0, VALUES, np.nan)),
    "born": (DAYS.strftime("%d-%b-%y"), SECONDS),
    "short year first": (DAYS.strftime("%y/%m/%d"), SECONDS),
    "day": (DAYS.strftime("%d.%m.%Y"), SECONDS),
    "answer": (["Yes", "yes", "no", "NA", None, "no."] * 10, [0, 0, 1, 2, 2, 1] * 10),
    "code": (["07", "7", "x"] * 20, [0, 1, 2] * 20),
    "truth": ([True, False, None] * 20, [1, 0, np.nan] * 20),
}


def encoded(context, queries):
    encoder, features = fit_encoder(as_frame(context), np.zeros(len(context), dtype=np.int64))
    return np.concatenate([features, *encoder.chunks(as_frame(queries), 10)])


def test_a_frame_and_its_csv_give_the_same_and_the_right_features(tmp_path):
    table = pd.DataFrame({name: list(cells) for name, (cells, _) in COLUMNS.items()})
    table[:40].assign(y="a").to_csv(tmp_path / "train.csv", index=False)
    table[40:].to_csv(tmp_path / "test.csv", index=False)
    train, test = read_pair(tmp_path / "train.csv", tmp_path / "test.csv", "y")
    features = encoded(table[:40], table[40:])
    assert_array_equal(features, encoded(train.features, test.features))
    assert_allclose(features, np.column_stack([values for _, values in COLUMNS.values()]), rtol=1e-12)


def test_a_frame_and_its_parquet_file_keep_the_order_of_categories(tmp_path):
    grades = pd.Categorical(["mid", "low", "top", None], ["low", "mid", "high", "top"], ordered=True)
    table = pd.DataFrame({"grade": grades, "stars": pd.Categorical([5, 10, 1, 5], ordered=True)})
    table.assign(y="a").to_parquet(tmp_path / "train.parquet")
    (tmp_path / "test.csv").write_text("grade,stars\nhigh,10\nodd,1\n")
    train, test = read_pair(tmp_path / "train.parquet", tmp_path / "test.csv", "y")
    expected = [[1, 1], [0, 2], [3, 0], [np.nan, 1], [2, 2], [np.nan, 0]]
    assert_array_equal(encoded(train.features, test.features), expected)


def test_the_context_settles_a_query_that_reads_both_ways():
    assert encoded(pd.DataFrame({"x": ["0,5", "2"]}), pd.DataFrame({"x": ["1,234"]}))[-1] == 1.234
    with pytest.warns(UserWarning, match="'1,234' in column 'x' could be 1234 or 1.234. It is read as 1234"):
        assert encoded(pd.DataFrame({"x": ["1,234", "2"]}), pd.DataFrame({"x": ["5,678"]}))[-1] == 5678


@pytest.mark.parametrize(("first", "last"), [(-76, -36), (-96, -1), (-99, 0), (-5, 12), (-30, 25), (1, 4)])
def test_years_of_two_digits_fall_in_the_century_that_keeps_the_column_together(first, last):
    days = pd.to_datetime([f"{date.today().year + ahead}-03-21" for ahead in range(first, last + 1)])
    table = pd.DataFrame({"x": days.strftime("%d-%b-%y")})
    with pytest.warns(UserWarning, match="two-digit years in the century from"):
        features = encoded(table, table[-1:])
    assert_array_equal(features[:, 0], (days.append(days[-1:]) - pd.Timestamp(0)).total_seconds())


@pytest.mark.parametrize("y", [[1200, 3], ["$1,200.00", "$3"], pd.Categorical([1200, 3]), np.array(["1200", "3"])])
def test_a_numeric_target_is_read_like_a_feature(y):
    assert_array_equal(encode_targets(y, 2), [1200.0, 3.0])


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, None], "missing"),
        ([1, np.inf], "'inf' at position 1"),
        (["1", "a"], "'a' at position 1"),
        (np.array([1j, 1]), "Complex"),
    ],
)
def test_a_target_that_is_not_numbers_is_refused(y, message):
    with pytest.raises(InputError, match=message):
        encode_targets(y, 2)
