"""TRAIN and TEST mean the same by the same value, however each was saved."""

from datetime import datetime

import pandas as pd
import pytest

from somtab.errors import InputError
from tests.tables.files.helpers import rows, values

TRAIN = "Unit Price,y,kind\n1.5,yes,a\n2.5,no,7\n3.5,yes,b\n"


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("Unit Price,kind\n1.25,7\n", None),
        (" KIND ;unit_price; Y\n7.0;1,25; no \n", ["no"]),
        ("kind,id,UnitPrice,y\n7,1,1.25,NO.\n", ["no"]),
        ("Unit Price,y,kind\n1.25,,7\n", [None]),
        ("Unit Price,y,kind\n1.25,NA,7\n", [None]),
        ("Unit Price,kind,y\n1.25,7\n", [None]),
        ("Title\nUnit Price\tkind\n1.250\t7\n", None),
        ("Unit Price;kind\n1,250;7\n", None),
        ("1.25,no,7\n", ["no"]),
        ("1.25,7\n", None),
        ("1.25 7\n", None),
        ("1,25;7\n", None),
        ("1.25,maybe,7,\n", ["maybe"]),
    ],
)
def test_one_query_row(pair, text, labels):
    _, test = pair(TRAIN, text)
    assert list(test.features.columns) == ["Unit Price", "kind"]
    assert rows(test.features) == [[1.25, "7"]]
    assert (None if test.labels is None else values(test.labels)) == labels


@pytest.mark.parametrize(
    ("train", "test", "expected"),
    [
        ("x,y\nred,a\nblue,b\n", "green\n", ["green"]),
        ("x,y\nNew York City,a\nRio de Janeiro,b\n", "New York City\nRio de Janeiro\n", None),
        ("x,y\n1.5,a\n2.5,b\n", 'x\n1\n""\n3\n', [1, None, 3]),
        ("x,y\n1.5,a\n2.5,b\n", 'x\n1\n""\n', [1, None]),
        ("x,y\n1.5,a\n2.5,b\n", "x\n1\nNA\n", [1, None]),
        ("x;y\n1,5;a\n2,5;b\n", "1,5\n2,5\n", [1.5, 2.5]),
        ("x;y\n1,5;a\n2,5;b\n", "x\n1,5\n2,5\n", [1.5, 2.5]),
        ("x;y\n0,5;a\n", "x;y\n1,234;a\n", [1.234]),
        ("x;y\n1.000,5;a\n", "x;y\n1.234;a\n", [1234]),
        ("x;y\n1.000,5;a\n", "x,y\n1.234,a\n", [1.234]),
        ("x,y\n1500,a\n9000,b\n", 'x,y\n"1,234",a\n', [1234]),
        ("x,y\n13/02/2024,a\n", "x,y\n01/02/2024,a\n", [datetime(2024, 2, 1)]),
        ("x,y\n13/02/2024,a\n", "x,y\n02/13/2024,a\n", [datetime(2024, 2, 13)]),
        ("x,y\n2024-02-13,a\n", "x,y\n45322,a\n", [datetime(2024, 1, 31)]),
        ("x,y\n,a\n,b\n", "x,y\nword,a\n", ["word"]),
        ("x,y\n1,a\n2,b\n", "x,y\n?,a\n", [None]),
        ("x,y\nTrue,a\nFalse,b\n", "x,y\n1,a\nFALSE,b\n", ["True", "False"]),
        ("x,y\n1,a\n", "x,y\n", []),
    ],
)
def test_queries_are_read_in_the_light_of_the_context(pair, train, test, expected):
    assert values(pair(train, test)[1].features.x) == (test.splitlines() if expected is None else expected)


def test_the_queries_can_settle_a_doubt_in_the_context(pair):
    train, _ = pair("x;d;y\n1,234;01/02/2024;a\n", "x;d\n0,5;02/13/2024\n")
    assert rows(train.features) == [[1.234, datetime(2024, 1, 2)]]


@pytest.mark.parametrize(
    ("train", "test", "expected_train", "expected_test"),
    [
        (["007", "7", "010"], ["007", "10"], ["007", "7", "010"], ["007", "010"]),
        (["NA", "None", "EU"], ["NA", "None"], ["NA", "None", "EU"], ["NA", "None"]),
        (["1", "2", "NA", "?"], ["1.0", "NA"], ["1", "2", None, None], ["1", None]),
        (["1", "1.0", "1", "2"], ["2.00"], ["1", "1", "1", "2"], ["2"]),
        (["1.1", "1.10"], ["1.10"], ["1.1", "1.10"], ["1.10"]),
        (["hid", "hId", "hod"], ["hId"], ["hid", "hId", "hod"], ["hId"]),
        (["AABB", "AaBb", "aabb"], ["aabb"], ["AABB", "AaBb", "aabb"], ["aabb"]),
        (["a", "A"], ["A"], ["a", "A"], ["A"]),
        (["Yes", "yes", "yes", "no"], ["NO", "new"], ["yes", "yes", "yes", "no"], ["no", "new"]),
        ([">50K", "<=50K"], [">50K."], [">50K", "<=50K"], [">50K"]),
        (["+", "-"], ["-"], ["+", "-"], ["-"]),
    ],
)
def test_labels(pair, train, test, expected_train, expected_test):
    first, second = pair(*("x,y\n" + "".join(f"1,{label}\n" for label in labels) for labels in (train, test)))
    assert (values(first.labels), values(second.labels)) == (expected_train, expected_test)


def test_respelling_is_reported_and_can_be_refused(pair):
    text = "x,y\n1,Ham\n2,ham\n3,ham\n"
    assert "line 2: 'Ham' in column 'y' is read as 'ham'" in pair(text, text)[0].source.warnings[0]
    assert values(pair(text, text, categorical=["y"])[0].labels) == ["Ham", "ham", "ham"]


def test_parquet_goes_with_csv(pair, tmp_path):
    frame = pd.DataFrame({"x": [1.5, 2.5], "code": pd.Categorical([1, 2]), "y": [0.0, 1.0]})
    frame.to_parquet(tmp_path / "train.parquet")
    train, test = pair(tmp_path / "train.parquet", "x;code;y\n1,234;2;1,0\n")
    assert (values(train.labels), values(test.labels), rows(test.features)) == (["0", "1"], ["1"], [[1.234, "2"]])


@pytest.mark.parametrize("target", ["y", " Y", "2", "-2"])
def test_the_target_by_name_or_position(pair, target):
    assert values(pair(TRAIN, TRAIN, target)[0].labels) == ["yes", "no", "yes"]


def test_a_context_without_a_header_goes_with_queries_that_have_one(pair):
    _, test = pair("1,2,a\n3,4,b\n", "p,q\n5,6\n", "-1")
    assert rows(test.features) == [[5, 6]]


def test_names_that_are_numbers_are_matched_in_any_order(pair):
    assert rows(pair("400,410,y\n1,2,a\n", "410,400\n7,8\n")[1].features) == [[8, 7]]


def test_dropped_and_constant_columns_may_be_absent(pair):
    text = "id,x,year,y\n1,2,2012,a\n2,3,2012,b\n"
    assert rows(pair(text, "x\n5\n", drop=["id"])[1].features) == [[5]]
    assert rows(pair(text, "5\n", drop=["1,year"])[1].features) == [[5]]


@pytest.mark.parametrize(
    ("train", "test", "target", "message"),
    [
        (TRAIN, TRAIN, "kynd", "no column 'kynd'. Did you mean 'kind'"),
        (TRAIN, TRAIN, "0", "a position from 1 to 3"),
        ("1,2,a\n3,4,b\n5,6,a\n", "1,2\n", "a", "It has no header"),
        (TRAIN, "price,y,kind\n1,no,a\n", "y", "lacks 'Unit Price'.*it has 'price' instead.*--drop"),
        (TRAIN, "p,q\n1,a\n2,b\n", "y", "lacks 'Unit Price', 'kind'"),
        (TRAIN, "1,2,3,4\n", "y", "has 4 columns and .* has 3"),
        (TRAIN, "Unit Price,kind\nlots,a\n", "y", "line 2: 'lots' in column 'Unit Price' is not a number"),
        (TRAIN, "Unit Price,kind\nlots,\n1,a\n2,b\n", "y", "line 2: 'lots'"),
        (TRAIN, "Unit Price,kind\n1,a\n2,b\nlots,\n", "y", "line 4: 'lots'"),
        (TRAIN, "kind,Unit Price,kind\na,1,b\n", "y", "more than one column 'kind'"),
        ("0,1,2\n0,1,2\n1,1,0\n", "1,1\n", "3", "--header or --no-header"),
        ('a,b,y\n1.234,"2,5",u\n', "a,b\n?,2\n", "y", "could be 1.234 or 1234"),
        ("y\na\nb\n", "y\na\n", "y", "no column to predict 'y' from"),
        ("x,y,y\n1,a,a\n", "x\n1\n", "y", "more than one column 'y'"),
    ],
)
def test_files_that_do_not_go_together(pair, train, test, target, message):
    with pytest.raises(InputError, match=message):
        pair(train, test, target)


@pytest.mark.parametrize("mark", ",\t;")
def test_a_point_groups_thousands_where_the_other_file_has_whole_numbers_of_that_size(pair, mark):
    plain, grouped = (text.replace(",", mark) for text in ("x,y\n25000,a\n70000,b\n", "x,y\n51.342,a\n"))
    _, test = pair(plain, grouped)
    assert values(test.features.x) == values(pair(grouped, plain)[0].features.x) == [51342]
    assert "'51.342' in column 'x' is read as 51342" in test.source.warnings[0]
    assert values(pair(plain, grouped, decimal=".")[1].features.x) == [51.342]


@pytest.mark.parametrize(
    ("train", "test", "warned"),
    [("25", "", False), ("25000.5", "", True), ("25000", "48000,a\n", True)],
)
def test_a_point_stays_a_decimal_mark_among_fractions_and_ungrouped_numbers(pair, train, test, warned):
    _, queries = pair(f"x,y\n{train},a\n", f"x,y\n51.342,a\n{test}")
    assert (queries.features.x[0], bool(queries.source.warnings)) == (51.342, warned)


@pytest.mark.parametrize(
    ("train", "test", "expected", "labels"),
    [
        ("a,1,2\nb,3,4\n", "5,6,\n7,8,\n", [[5, 6], [7, 8]], None),
        ("0,1,9\n1,3,4\n", "5,6,\n7,8,\n", [[5, 6], [7, 8]], None),
        ("a,1,2\nb,3,4\n", "b,5,6,\n", [[5, 6]], ["b"]),
        ("a,1,2\nb,3,4\n", "b,5,\n", [[5, None]], ["b"]),
        ("0,1,9\n1,3,4\n", "1,5,?\n", [[5, None]], ["1"]),
        ("0,1,9\n1,3,4\n", "p,q,\n1,5,\n", [[1, 5]], None),
    ],
)
def test_a_closing_delimiter_does_not_shift_columns(pair, train, test, expected, labels):
    _, queries = pair(train, test, "1")
    assert (rows(queries.features), None if queries.labels is None else values(queries.labels)) == (expected, labels)


@pytest.mark.parametrize(("target", "drop"), [("1", []), ("-1", ["1"])])
def test_a_closing_delimiter_that_could_be_an_empty_column_is_refused(pair, target, drop):
    train = "0,1,9\n1,3,4\n" if target == "1" else "0,1,9,a\n1,3,4,b\n"
    with pytest.raises(InputError, match=r"every row ends with a delimiter.*write \? after it"):
        pair(train, "1,5,\n", target, drop=drop)


def test_a_column_with_no_known_category_is_reported(pair):
    train = "id,x,y\n" + "".join(f"c{n},{'YN'[n % 2]},a\n" for n in range(20))
    (warning,) = pair(train, "id,x\nd1,yes\nd2,no\nd3,\n")[1].source.warnings
    assert "column 'x' has only 'yes', 'no', where " in warning
    assert "has 'Y', 'N'" in warning
    for known in ("d1,yes\nd2,N\n", "d1,\n"):
        assert not pair(train, "id,x\n" + known)[1].source.warnings


@pytest.mark.parametrize("start", [2**53, -(2**60), 2**63, 2**70])
def test_integers_too_large_for_a_float_keep_their_differences(pair, tmp_path, start):
    numbers = [start + 1, start + 2, None]
    files = [f"x;y\n{start + 1};a\n{start + 2:,};b\n?;a\n"]
    if start < 2**64:
        pd.DataFrame({"x": pd.Series(numbers, dtype="UInt64" if start > 0 else "Int64"), "y": "a"}).to_parquet(
            tmp_path / "train.parquet"
        )
        files.append(tmp_path / "train.parquet")
    for file in files:
        train, test = pair(file, f"x,y\n{start + 3},a\n")
        assert (values(train.features.x), values(test.features.x)) == (numbers, [start + 3])


WORDS = "red,big,a\nblue,small,b\nred,small,a\n"


@pytest.mark.parametrize("header", ["", "a,b,c,y\n"])
@pytest.mark.parametrize(
    "test", ["0,1,2\n0.5,1.5,u\n", "0,1,2,3\n0.5,1.5,u,no\n", ",0,1,2\n0,0.5,1.5,u\n", "0.5,1.5,u\n"]
)
def test_the_numbers_that_pandas_writes_as_a_header_are_no_query(pair, header, test):
    assert rows(pair(header + "1,2,u,no\n3,4,v,yes\n", test, "4")[1].features) == [[0.5, 1.5, "u"]]


@pytest.mark.parametrize(
    ("train", "test"),
    [
        ("a,b,c,y\n1,2,3,no\n", "0,1,2\n4,5,6\n"),
        ("a,b,y\n1,2,no\n", "0,1\n4.5,5.5\n"),
        ("colour,size,y\n" + WORDS, "Farbe,Format\nred,big\nblue,big\n"),
        (WORDS, "colour,size\nred,big\n"),
    ],
)
def test_a_first_query_that_could_be_a_header_is_asked_about(pair, train, test):
    target = "y" if ",y" in train else "3"
    with pytest.raises(InputError, match=r"line 1: .* could be column names or data.*--no-header"):
        pair(train, test, target)
    assert len(pair(train, test, target, header=False)[1].features) == test.count("\n")


@pytest.mark.parametrize("test", ["green,big\nred,big\n", "green,tiny\n", "RED,BIG\nblue,small\n"])
def test_a_first_query_with_new_words_is_data(pair, test):
    assert len(pair("colour,size,y\n" + WORDS, test)[1].features) == test.count("\n")


@pytest.mark.parametrize(
    ("train", "test", "expected"),
    [
        ("total", "part,1,5\nnone,2,6\ntotal,3,11\n", 3),
        ("part", "total,1,5\nnone,2,6\ntotal,3,11\n", 3),
        ("part", "part,1,5\nnone,3,6\naverage,2,40\n", 3),
        ("part", "part,1,5\nnone,2,6\nTotal,3,11\n", 2),
    ],
)
def test_total_can_be_an_ordinary_value(pair, train, test, expected):
    assert len(pair(f"loss,a,b,y\n{train},1,2,u\nnone,3,4,v\n", "loss,a,b\n" + test)[1].features) == expected


@pytest.mark.parametrize(
    ("test", "expected", "message"),
    [
        ("a,b\n1,2\n,\n\n3,4\n", [[1, 2], [None, None], [3, 4]], "line 3: every cell is empty; kept as a query"),
        (",\n1,2\n", [[None, None], [1, 2]], "line 1: every cell is empty; kept as a query"),
        ("a,b\n,\n", [[None, None]], "line 2: every cell is empty; kept as a query"),
        ("a,b\n1,2\n,\n,\n", [[1, 2]], "lines 3, 4: skipped, as every cell is empty. To get a prediction, write ?"),
        ("a,b\n1,2\n,\na,b\n3,4\n", [[1, 2], [3, 4]], "line 3: skipped, as every cell is empty"),
    ],
)
def test_bare_delimiters_among_queries_are_a_query(pair, test, expected, message):
    train, queries = pair("a,b,y\n1,2,u\n,,\n3,4,v\n", test)
    assert (len(train.features), rows(queries.features)) == (2, expected)
    assert message in queries.source.warnings[-1]


@pytest.mark.parametrize("mark", ",;\t |")
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize(("names", "target"), [("123456", "y"), ("uvwxyz", "-1")])
def test_rs_header_is_one_name_short(pair, mark, quote, names, target):
    def file(count):
        lines = [f'"{name}",{row}.5,"{"ab"[row % 2]}"\n' for row, name in enumerate(names[:count])]
        return "".join(['"x","y"\n', *lines]).replace(",", mark).replace('"', quote)

    train, test = pair(file(6), file(1), target)
    assert (values(train.features.x), values(train.labels)[:2]) == ([0.5, 1.5, 2.5, 3.5, 4.5, 5.5], ["a", "b"])
    assert (rows(test.features), values(test.labels)) == ([[0.5]], ["a"])
    assert rows(pair(file(6), "x\n7\n", target)[1].features) == [[7]]


@pytest.mark.parametrize(("header", "row"), [("price,y", "{0}{0}7,5,a"), ("id,price,y", "{0},12,5,a")])
def test_an_unquoted_decimal_comma_in_every_row_is_not_taken_for_row_names(pair, header, row):
    text = "\n".join([header, *(row.format(n) for n in range(1, 9))])
    with pytest.raises(InputError, match="Put quotes round a value"):
        pair(text, text)


@pytest.mark.parametrize("header", ["x\tcity\ty\n", "x\t\tcity\t\t\ty\n", ""])
def test_tabs_that_line_columns_up(pair, header):
    text = header + "1,5\t\tNew York\ta\n2,5\tOslo\t\t\tb\n\t3,5\tOslo\ta\n4,5\t\tb\n5,5\tOslo\ta\t\n"
    train, test = pair(text, text, "-1")
    expected = [[1.5, "New York"], [2.5, "Oslo"], [3.5, "Oslo"], [4.5, None], [5.5, "Oslo"]]
    assert rows(train.features) == rows(test.features) == expected
    assert values(train.labels) == list("ababa")
    assert "read several tabs in a row as one" in train.source.warnings[0]


def test_two_tabs_are_a_gap_where_the_columns_agree_and_refused_where_it_is_unclear(pair):
    text = "x\tz\ty\n1\t\ta\n\t2\tb\n3\t4\ta\n"
    assert rows(pair(text, text)[1].features) == [[1, None], [None, 2], [3, 4]]
    with pytest.raises(InputError, match=r"line 5: .* has 4 cells"):
        pair(text + "\t5\t\ta\n", text)
