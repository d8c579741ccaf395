"""What each kind of untidy column becomes, value by value."""

import datetime as dt
import warnings
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scipy import sparse

from somtab.errors import InputError
from somtab.tables.encoder import fit_encoder
from somtab.tables.frames import as_frame

pytestmark = pytest.mark.filterwarnings("error")
NAN = np.nan
DAY = 86_400


def fit(table, labels=None):
    frame = as_frame(table)
    frame = frame.subset(np.arange(frame.rows))  # as the classifier takes its context
    return fit_encoder(frame, np.arange(frame.rows) % 2 if labels is None else np.asarray(labels, dtype=np.int64))


def encode(encoder, table, rows=1000):
    return np.concatenate(list(encoder.chunks(as_frame(table), rows)))


def column(values, dtype=None, name="x"):
    return pd.DataFrame({name: pd.Series(values, dtype=dtype)})


NUMBERS = {
    "float64": column([1.0, 0.0, NAN, 1.0]),
    "float16": column([1, 0, NAN, 1], "float16"),
    "Int64": column([1, 0, pd.NA, 1], "Int64"),
    "UInt8": column([1, 0, pd.NA, 1], "UInt8"),
    "Float32": column([1, 0, pd.NA, 1], "Float32"),
    "boolean": column([True, False, pd.NA, True], "boolean"),
    "arrow int": column([1, 0, None, 1], "int64[pyarrow]"),
    "arrow bool": column([True, False, None, True], "bool[pyarrow]"),
    "sparse": column([1, 0, NAN, 1], pd.SparseDtype(float)),
    "objects": column([1, "0.0", pd.NA, " 1 "], object),
    "more objects": column([Decimal("1.0"), np.False_, pd.NaT, b"1"], object),
    "text": column(["1.0", "0", None, "1e0"], "string"),
    "spelled": column(["True", "false", "nan", "TRUE"]),
    "placeholder": column(["1", "0", "?", "1"]),
    "polars": pl.DataFrame({"x": [1, 0, None, 1]}),
    "polars 128 bits": pl.DataFrame({"x": [1, 0, None, 1]}, schema={"x": pl.Int128}),
    "polars lazy": pl.DataFrame({"x": [True, False, None, True]}).lazy(),
    "arrow": pa.table({"x": [1, 0, None, 1]}),
    "arrow batch": pa.record_batch({"x": [1.0, 0.0, None, 1.0]}),
}
CATEGORIES = {
    "objects": column(["b", "a", None, "c"], object),
    "string": column(["b", "a", pd.NA, "c"], "string"),
    "padded": column([" b", "a ", "", "c"]),
    "category": column(["b", "a", None, "c"], pd.CategoricalDtype(["z", "c", "b", "a"])),
    "polars": pl.DataFrame({"x": ["b", "a", None, "c"]}, schema={"x": pl.Categorical}),
    "arrow views": pa.table(pl.DataFrame({"x": ["b", "a", None, "c"]}, schema={"x": pl.Categorical})),
    "binary views": pa.table(pl.DataFrame({"x": [b"b", b"a", None, b"c"]})),
    "arrow": pa.table({"x": pa.array(["b", "a", None, "c"]).dictionary_encode()}),
}
ISO = ["1970-01-02", "1970-02-01", None, "1969-12-31"]
STAMPS = pd.to_datetime(pd.Series(ISO))
DATES = {
    "seconds": column(STAMPS, "datetime64[s]"),
    "nanoseconds": column(STAMPS, "datetime64[ns]"),
    "zoned": column(STAMPS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo")),
    "zoned objects": column(STAMPS.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"), object),
    "period": column(STAMPS.dt.to_period("D")),
    "category": column(STAMPS, "category"),
    "dates": column(STAMPS.dt.date),
    "arrow dtype": column(STAMPS, "timestamp[ms][pyarrow]"),
    "iso": column(ISO),
    "iso with zones": column(["1970-01-02T01:00:00+01:00", "1970-02-01 00:00Z", None, "1969-12-31"]),
    "polars": pl.DataFrame({"x": ISO}).select(pl.col("x").str.to_date()),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spellings", "kind", "expected"),
    [
        (NUMBERS, "numeric", [1, 0, NAN, 1]),
        (CATEGORIES, "categorical", [1, 0, 3, 2]),
        (DATES, "datetime", [DAY, 31 * DAY, NAN, -DAY]),
    ],
    ids=["numbers", "categories", "dates"],
)
def test_every_spelling_gives_the_same_values_as_context_and_as_queries(spellings, kind, expected):
    for name, context in spellings.items():
        encoder, features = fit(context)
        assert encoder.kinds == {"x": kind}, name
        assert_array_equal(features[:, 0], expected, err_msg=name)
        for other, queries in spellings.items():
            assert_array_equal(encode(encoder, queries), features, err_msg=f"{name}, then {other}")


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y/%m/%d", "%b %d, %Y", "%d %B %Y %H:%M"])
def test_dates_written_in_other_ways_are_numbers(form):
    days = pd.date_range("1970-01-01", periods=40, freq="3D")
    encoder, features = fit(column(days.strftime(form)))
    assert encoder.kinds == {"x": "datetime"}
    assert_array_equal(features[:, 0], np.arange(40) * 3 * DAY)
    assert encode(encoder, column([dt.date(1970, 2, 3).strftime(form)]))[0, 0] == 33 * DAY


@pytest.mark.parametrize("form", ["%m/%d/%Y %I:%M %p", "%d/%m/%Y %I:%M:%S %p", "%Y-%m-%d %I:%M %p"])
@pytest.mark.parametrize("hours", [72, 77])
def test_dates_with_a_clock_of_twelve_hours(form, hours):
    encoder, features = fit(column(pd.date_range("1970-01-01", periods=40, freq=f"{hours}h").strftime(form)))
    assert_array_equal(features[:, 0], np.arange(40) * hours * 3600)
    assert encode(encoder, column([dt.datetime(1970, 1, 2, 13).strftime(form)]))[0, 0] == 37 * 3600


@pytest.mark.parametrize("form", ["%m/%d/%y", "%d/%m/%y", "%d.%m.%y", "%d-%b-%y", "%m/%d/%y %H:%M", "%b-%y"])
def test_years_of_two_digits_are_read_and_reported(form):
    days = pd.date_range("1998-01-01", periods=40, freq="MS" if form == "%b-%y" else "25D")
    with pytest.warns(UserWarning, match="'x' is read as .*1998-01-01, with two-digit years in the century from"):
        _, features = fit(column(days.strftime(form)))
    assert_array_equal(features[:, 0], (days - pd.Timestamp(0)).days * DAY)


@pytest.mark.parametrize("values", [["1.2.10", "1.3.11"], ["10-19", "Oct-14", "20-29"], ["40-50-60", "50-60-70"]])
def test_versions_and_ranges_are_not_dates(values):
    assert fit(column(values))[0].kinds == {"x": "categorical"}


def test_dates_that_read_both_ways_are_reported():
    with pytest.warns(UserWarning, match="could be 1970-02-01 or 1970-01-02"):
        fit(column(["01/02/1970", "02/02/1970", "03/02/1970"]))
    with pytest.warns(UserWarning, match="'x' could be .* It is read as 1970-01-02"):
        _, features = fit(column(["01/01/1970", "01/02/1970", "01/03/1970"]))
    assert_array_equal(features[:, 0], [0, DAY, 2 * DAY])


@pytest.mark.parametrize(
    "values",
    [
        [dt.time(0, 1), dt.time(9, 30, 5)],
        ["00:01", "9:30:05"],
        ["12:01 AM", "9:30:05am"],
        pd.to_timedelta([60, 34_205], unit="s"),
    ],
)
def test_times_and_durations_are_seconds(values):
    assert_array_equal(fit(column(values))[1][:, 0], [60, 34_205])


def test_years_beyond_nanosecond_timestamps():
    _, features = fit(column([dt.date(1, 1, 1), dt.date(9999, 12, 31)]))
    assert_array_equal(features[:, 0], [-62_135_596_800, 253_402_214_400])


@pytest.mark.parametrize("empty", [column([NAN] * 4), column([None] * 4, object), column(["", " ", None, ""])])
def test_a_column_that_is_empty_in_the_context_is_ignored_whatever_the_queries_hold(empty):
    encoder, features = fit(empty.assign(kept=[1, 2, 3, 4]))
    assert encoder.kinds == {"x": "ignored: empty", "kept": "numeric"}
    assert_array_equal(features, [[1], [2], [3], [4]])
    assert_array_equal(encode(encoder, pd.DataFrame({"x": ["text", 3], "kept": [5, 6]})), [[5], [6]])
    assert_array_equal(encode(encoder, pd.DataFrame({"kept": [5]})), [[5]])


@pytest.mark.parametrize("dtype", ["float64", "object", "string", "datetime64[ns]", "category"])
def test_columns_that_are_empty_in_one_batch_only(dtype):
    encoder, _ = fit(pd.DataFrame({"n": [1, 2, 3], "c": ["a", "b", None], "d": pd.to_datetime(ISO[:3])}))
    assert_array_equal(encode(encoder, pd.DataFrame([[None] * 3], columns=list("ncd"), dtype=dtype)), [[NAN, 2, NAN]])


def test_unseen_and_newly_missing_categories_are_taken_for_no_known_one():
    encoder, features = fit(column(["a", "b", "c"]))
    assert_array_equal(features[:, 0], [0, 1, 2])
    assert_array_equal(encode(encoder, column(["new", None, 7, "c"], object))[:, 0], [1.5, 1.5, 1.5, 2])


def test_numbers_and_text_in_one_column_are_categories():
    encoder, features = fit(column([1, "a", 1.0, "1", 2.5, "NA", None], object))
    assert encoder.kinds == {"x": "categorical"}
    assert_array_equal(features[:, 0], [0, 2, 0, 0, 1, 3, 3])
    assert_array_equal(encode(encoder, column([2.5, 1.0]))[:, 0], [1, 0])


def test_stray_text_among_many_numbers_is_missing_and_reported():
    with pytest.warns(UserWarning, match="'x' is numeric, so 'broken' in it counts as missing"):
        encoder, features = fit(column([*range(20), "broken"], object))
    assert_array_equal(features[:, 0], [*range(20), NAN])
    assert_array_equal(encode(encoder, column(["3", "broken"]))[:, 0], [3, NAN])
    with pytest.raises(InputError, match="'x' holds numbers in the context, but '1;5' among"):
        encode(encoder, column(["broken", "1;5"]))
    with pytest.raises(InputError, match="'x' holds numbers in the context, but dates"):
        encode(encoder, column(ISO))


def test_new_text_is_missing_and_reported_where_the_context_has_many_texts():
    with pytest.warns(UserWarning, match="counts as missing"):
        encoder, _ = fit(column([*range(20), "A 1", "A 2", "B 3", "C 4"], object))
    with pytest.warns(UserWarning, match="'x' holds numbers in the context, but 'D 5' among the queries"):
        assert_array_equal(encode(encoder, column(["3", "D 5"]))[:, 0], [3, NAN])


@pytest.mark.parametrize(
    ("context", "queries", "message"),
    [
        (column([1, 2]), column(["3", "1;5"]), "'x' holds numbers in the context, but '1;5'"),
        (column([1, 2]), column(ISO), "'x' holds numbers in the context, but dates"),
        (column(ISO), column([5]), "'x' holds dates in the context, but numbers"),
        (column(ISO), column(["1970-02-30"]), "'x' holds dates in the context, but '1970-02-30'"),
        (column([1, 2]), column([1j]), "Complex data not supported.*'x'"),
    ],
)
def test_queries_of_another_kind_are_refused_by_name(context, queries, message):
    with pytest.raises(InputError, match=message):
        encode(fit(context)[0], queries)


def test_identifiers_free_text_and_constants_are_ignored():
    n = np.arange(30)
    table = pd.DataFrame(
        {
            "code": [f"c-{i}" for i in n],
            "note": [f"said {i} things" if i % 2 else None for i in n],
            "tags": [[i, "x"] for i in n],
            "PassengerId": n,
            "Unnamed: 0": n,
            "user_id": n * 7,
            "shop_id": n % 3,
            "paid": n,
            "city": [f"city {i % 15}" for i in n],
            "one": 1,
            "word": "w",
        }
    )
    encoder, features = fit(table)
    assert encoder.kinds == {
        **dict.fromkeys(["code", "note", "tags"], "ignored: identifier or free text"),
        **dict.fromkeys(["PassengerId", "Unnamed: 0", "user_id"], "ignored: identifier"),
        **dict.fromkeys(["one", "word"], "ignored: constant"),
        "shop_id": "numeric",
        "paid": "numeric",
        "city": "categorical",
    }
    assert_array_equal(features[:, :2], table[["shop_id", "paid"]])


@pytest.mark.parametrize(("start", "dtype"), [(2**60, "int64"), (2**63, "uint64"), (2**60, "Int64"), (2**80, object)])
def test_integers_too_large_for_a_float_keep_their_differences(start, dtype):
    encoder, features = fit(column([start + i for i in range(4)], dtype))
    assert_array_equal(features[:, 0], [0, 1, 2, 3])
    assert_array_equal(encode(encoder, column([str(start + 5), float(start), None], object))[:, 0], [5, 0, NAN])


def test_gaps_become_a_feature_only_where_they_say_something():
    rng = np.random.default_rng(0)
    labels, values = np.arange(200) % 2, rng.normal(size=200)
    telling = np.where(labels == 1, NAN, values)
    at_random = np.where(rng.random(200) < 0.3, NAN, values)
    ticked = np.where(values > 0, 1, NAN)
    _, features = fit(np.column_stack([at_random, telling, telling * 2, ticked]), labels)
    assert_array_equal(features, np.column_stack([at_random, telling, telling * 2, labels, values <= 0]))


def test_query_columns_are_matched_by_name():
    table = pd.DataFrame({"a": [1, 2], "b": [3, 4], "c": [5, 6]})
    encoder, features = fit(table)
    assert_array_equal(encode(encoder, table[["c", "a", "b"]]), features)
    with pytest.warns(UserWarning, match="ignoring 'target'"):
        assert_array_equal(encode(encoder, table.assign(target=0)), features)
    with pytest.warns(UserWarning, match="no column names"):
        assert_array_equal(encode(encoder, table.to_numpy()), features)
    with pytest.raises(InputError, match=r"lack the column 'b'. They have 'B'"):
        encode(encoder, table.rename(columns={"b": "B"}))
    with pytest.raises(InputError, match="X has 2 features"):
        encode(encoder, table.to_numpy()[:, :2])


def test_numbered_columns_are_matched_by_number():
    table = pd.DataFrame([[1, 3, 5], [2, 4, 6]])
    encoder, features = fit(table)
    assert_array_equal(encode(encoder, table[[2, 0, 1]]), features)
    with pytest.raises(InputError, match="lack the column 1"):
        encode(encoder, table[[2, 0]])
    with pytest.warns(UserWarning, match="ignoring 3"):
        assert_array_equal(encode(encoder, table.reindex(columns=[3, 2, 0, 1])), features)


@pytest.mark.parametrize("table", [pd.DataFrame([[1, 2]], columns=["a", "a"]), pa.table([[1], [2]], names=["a", "a"])])
def test_repeated_names_are_refused(table):
    with pytest.raises(InputError, match="'a' is repeated"):
        as_frame(table)


def test_arrays_of_every_sort():
    plain = np.array([[1.0, 0.0], [0.0, 2.0]])
    records = np.array([(1, 0.0), (0, 2.0)], dtype=[("a", int), ("b", float)])
    for table in (plain.tolist(), plain.astype(str), plain.astype("S"), plain.astype(">f4"), sparse.coo_array(plain)):
        assert_array_equal(fit(table)[1], plain)
    assert_array_equal(fit(records)[1], plain)
    assert_array_equal(fit(np.ma.masked_equal([[1], [9], [2]], 9))[1][:, 0], [1, NAN, 2])


CELLS = st.sampled_from([1, 1.0, "1", True, 0, 2.5, "a", " a", "B", "", None, NAN, pd.NA, "?", np.inf, "2020-01-01"])


@pytest.mark.slow
@given(st.lists(CELLS, min_size=2, max_size=30), st.randoms())
def test_codes_depend_on_neither_row_order_nor_batching(cells, random):
    table = column(cells, object).assign(row_size=np.arange(len(cells)) / 2)
    order = random.sample(range(len(cells)), len(cells))
    labels = np.arange(len(cells)) % 2
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        encoder, features = fit(table, labels)
        assert_array_equal(fit(table.iloc[order], labels[order])[1], features[order])
    assert_array_equal(encode(encoder, table, rows=1), features)


def test_the_index_that_pandas_stores_is_not_a_feature():
    arrow = pa.Table.from_pandas(pd.DataFrame({"x": [1, 2, 3]}, index=[7, 3, 9]))
    for table in (arrow, arrow.to_batches()[0], pl.DataFrame(arrow), arrow.to_pandas(ignore_metadata=True)):
        encoder, features = fit(table)
        assert encoder.kinds == {"x": "numeric"}
        assert_array_equal(features, [[1], [2], [3]])
        assert_array_equal(encode(fit(column([1, 2]))[0], table), features)


def test_numbers_as_names_match_their_text():
    encoder, features = fit(pd.DataFrame([[1, 3], [2, 4]]))
    assert_array_equal(encode(encoder, pd.DataFrame({"1": [3, 4], "0": [1, 2]})), features)
    encoder, features = fit(pd.DataFrame({"400": [1, 2], "410": [3, 4]}))
    assert_array_equal(encode(encoder, pd.DataFrame({410: [3, 4], 400: [1, 2]})), features)


@pytest.mark.parametrize("names", [["b", "a"], ["1", "2"]])
def test_names_that_only_the_queries_have_are_reported(names):
    encoder, features = fit(np.array([[1, 3], [2, 4]]))
    with pytest.warns(UserWarning, match="the context had no column names"):
        assert_array_equal(encode(encoder, pd.DataFrame(features, columns=names)), features)


GRADES = ["low", "mid", "high", "top"]


@pytest.mark.parametrize(
    "table",
    [
        column(["mid", "low", None, "top"], pd.CategoricalDtype(GRADES, ordered=True)),
        pl.DataFrame({"x": ["mid", "low", None, "top"]}, schema={"x": pl.Enum(GRADES)}),
        pa.table({"x": pa.DictionaryArray.from_arrays([1, 0, None, 3], GRADES, ordered=True)}),
    ],
)
def test_an_ordered_category_gives_ranks_also_to_levels_that_the_context_lacks(table):
    encoder, features = fit(table)
    assert_array_equal(features[:, 0], [1, 0, NAN, 3])
    assert (encoder.kinds, encoder.categorical.tolist()) == ({"x": "categorical"}, [False])
    for dtype in (object, "category"):
        assert_array_equal(encode(encoder, column(["high", "other", "low"], dtype))[:, 0], [2, NAN, 0])


@pytest.mark.parametrize(
    "table",
    [
        column([70, 8, None, 70], "category"),
        column(["70", "8", None, "70"], "category"),
        pl.DataFrame({"x": ["70", "8", None, "70"]}, schema={"x": pl.Categorical}),
        pa.table({"x": pa.array([70, 8, None, 70]).dictionary_encode()}),
    ],
)
def test_declared_categories_of_digits_are_categories_however_the_queries_hold_them(table):
    encoder, features = fit(table)
    assert_array_equal(features[:, 0], [1, 0, 2, 1])
    assert (encoder.levels.tolist(), encoder.unordered.tolist()) == ([3], [True])
    for queries in ([8, 70, None, 9], ["8", "70.0", "NA", "9"], pd.Categorical([8, 70, None, 9])):
        assert_array_equal(encode(encoder, column(queries))[:, 0], [0, 1, 2, 1.5])


def test_many_levels_are_kept_while_they_repeat():
    shops = np.random.default_rng(0).integers(600, size=1000)
    encoder, _ = fit(column([f"shop {shop}" for shop in shops]))
    assert encoder.levels.tolist() == [len(set(shops))]


@pytest.mark.parametrize("target", [np.arange(200) % 2, np.arange(200) % 2 + np.linspace(0, 0.5, 200)])
def test_the_gaps_of_an_ignored_column_are_a_feature_where_they_say_something(target):
    n = np.arange(200)
    table = pd.DataFrame({"note": [f"note {i}" for i in n], "order_id": n * n, "other": [f"c{i}" for i in n]})
    table = table.where(np.column_stack([n % 2 == 0, (n % 2 == 1) | (n < 9), n % 4 < 2]))
    encoder, features = fit_encoder(as_frame(table), target)
    assert all(kind.startswith("ignored") for kind in encoder.kinds.values())
    assert encoder.sources.tolist() == [0, 1]
    assert_array_equal(features, table.isna().iloc[:, :2])
    assert_array_equal(encode(encoder, pd.DataFrame({"note": ["new", ""], "order_id": [NAN, 5]})), [[0, 1], [1, 0]])


ROW, RANDOM = np.arange(400), np.random.default_rng(0)
COUNTERS = {
    "from one": ROW + 1,
    "from anywhere, as floats": ROW + 50_001.0,
    "as text": ROW.astype(str),
    "in tens": ROW * 10,
    "downwards": 400 - ROW,
    "after deleting rows": np.sort(RANDOM.choice(700, 400, replace=False)),
    "with gaps": np.where(ROW % 9, ROW, NAN),
    "of two joined files": ROW % 250 + 1,
}
MEASUREMENTS = {
    "distinct incomes, sorted": np.sort(RANDOM.choice(100_000, 400, replace=False)),
    "ages, sorted": np.sort(RANDOM.integers(18, 80, 400)),
    "close together, sorted": np.sort(RANDOM.integers(0, 500, 400)),
    "ranks": RANDOM.permutation(400),
    "years": ROW + 1620,
    "minutes": ROW % 60,
    "days of a year": ROW % 365 + 1,
    "hourly timestamps": 1_700_000_000 + 3600 * ROW,
    "a grid": ROW / 4,
}


@pytest.mark.parametrize("rows", [ROW, RANDOM.permutation(400)[:50]], ids=["whole", "subsampled"])
def test_a_counter_is_known_by_its_values_and_measurements_are_kept(rows):
    frame = as_frame(pd.DataFrame({f"x{i}": x for i, x in enumerate((COUNTERS | MEASUREMENTS).values())}))
    kinds = fit_encoder(frame.subset(rows), rows % 2)[0].kinds.values()
    expected = dict.fromkeys(COUNTERS, "ignored: row counter") | dict.fromkeys(MEASUREMENTS, "numeric")
    assert dict(zip(expected, kinds, strict=True)) == expected


def test_a_counter_is_known_among_repeated_rows_and_kept_if_it_is_time_or_all_there_is():
    table = pd.DataFrame({"n": ROW, "week": ROW, "x": RANDOM.normal(size=400)})
    assert fit(table.iloc[ROW.repeat(3)])[0].kinds == {"n": "ignored: row counter", "week": "numeric", "x": "numeric"}
    assert fit(ROW[:, None])[0].kinds == {0: "numeric"}


def test_a_query_in_another_unit_is_missing_and_reported():
    encoder, _ = fit(column(["5 kg", "7.5 kg"]))
    with pytest.warns(UserWarning, match="but '300 g' among the queries"):
        assert_array_equal(encode(encoder, column(["6kg", "300 g", "8"]))[:, 0], [6, NAN, 8])
