"""Encodings, delimiters, headers and rows that are not data."""

import bz2
import csv
import gzip
import io
import lzma
import unicodedata

import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from somtab.errors import InputError
from somtab.tables.read import ReadOptions, read_table
from tests.tables.files.helpers import rows, values

HEADER = "size,day,city,y\n"
BODY = "1234.5,2024-01-02,São Paulo,yes\n-0.25,2024-03-25,Köln,no\n,2023-12-31,,yes\n17,2024-02-03,Köln,no\n"
CLEAN = HEADER + BODY
EXPECTED = [
    [1234.5, pd.Timestamp("2024-01-02"), "São Paulo", "yes"],
    [-0.25, pd.Timestamp("2024-03-25"), "Köln", "no"],
    [None, pd.Timestamp("2023-12-31"), None, "yes"],
    [17.0, pd.Timestamp("2024-02-03"), "Köln", "no"],
]
TWINS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    **{module.__name__: module.compress(CLEAN.encode()) for module in (gzip, bz2, lzma)},
    "stray byte": CLEAN.encode().replace("ã".encode(), b"\xe3"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "no-break space": CLEAN.replace(" ", "\u00a0"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "crcrlf": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "padding": CLEAN.replace(",", " , "),
    "quotes": "".join('"' + line.replace(",", '","') + '"\n' for line in CLEAN.splitlines()),
    "closing delimiter": CLEAN.replace("\n", ",\n"),
    "closing delimiter in rows": HEADER + BODY.replace("\n", ",\n"),
    "closing delimiter in header": HEADER.replace("\n", ",\n") + BODY,
    "empty rows": "\n" + CLEAN.replace("no\n", "no\n  \n,,,\n"),
    "title": "Sales, by city\n\n" + CLEAN,
    "padded title": "Sales,,,\n,,,\n" + CLEAN,
    "group names": "Order,,Place,\n" + CLEAN,
    "comments": "# exported 2024\n" + CLEAN.replace("no\n", "no\n# checked\n"),
    "numpy header": "# " + CLEAN,
    "code fence": f"```csv\n{CLEAN}```\n",
    "markdown": "".join(
        f"| {line} |\n" for line in (HEADER + "---,---,---,---\n" + BODY).replace(",", " | ").split("\n")
    ),
    "excel text guards": CLEAN.replace("Köln", '="Köln"'),
    "units": HEADER + "kg,,,\n" + BODY,
    "totals": CLEAN + "1251.25,,Total,\n",
    "footer": CLEAN + "\nSource: our own records\n",
    "joined files": CLEAN.replace(",2023", "Second half\n" + HEADER + ",2023"),
    "question marks": CLEAN.replace("\n,", "\n?,").replace(",,", ",?,"),
    "NA": CLEAN.replace("\n,", "\nNA,").replace(",,", ",n/a,"),
    "row numbers": "".join(f"{i or ''},{line}\n" for i, line in enumerate(CLEAN.splitlines())),
}


@pytest.mark.slow
@pytest.mark.parametrize("target", ["y", None])
@pytest.mark.parametrize("name", TWINS)
def test_a_messy_file_reads_like_its_clean_twin(read, name, target):
    frame = read(TWINS[name], target)
    assert list(frame.columns) == ["size", "day", "city", "y"]
    assert rows(frame) == EXPECTED


@pytest.mark.slow
@given(
    st.lists(st.tuples(st.floats(allow_nan=False), st.text("ab ,;\t\"'\n#é", max_size=6)), min_size=1, max_size=8),
    st.sampled_from(",;\t|"),
)
@example([(0.0, " "), (0.0, "\n")], ",")  # Without `categorical`, these would be two spellings of one value.
def test_what_the_csv_module_writes_is_read_back(tmp_path_factory, records, delimiter):
    records = [[number, f"<{text}>", "yes"] for number, text in records]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([["x", "note", "y"], *records])
    path = tmp_path_factory.mktemp("round") / "table.csv"
    path.write_bytes(text.getvalue().encode())
    assert rows(read_table(path, ReadOptions(decimal=".", categorical=("note",)), target="y")) == records


def test_an_unclear_code_page_is_asked_for_or_learnt_from_the_other_file(read, pair):
    text = "x,city,y\n1,Гате,a\n2,Oslo,b\n"
    with pytest.raises(InputError, match=r"line 2: the text is not UTF-8.*--encoding"):
        read(text.encode("cp1251"))
    assert values(read(text.encode("cp1251"), encoding="cp1251").city) == ["Гате", "Oslo"]
    assert values(pair(text, text.encode("cp1251"))[1].features.city) == ["Гате", "Oslo"]
    assert values(pair(text, text.encode("koi8_r"), encoding="koi8_r")[0].features.city) == ["Гате", "Oslo"]


def test_short_words_in_another_script_are_not_taken_for_western_ones(read):
    with pytest.raises(InputError, match="--encoding"):
        read("x,y\n1,男\n2,女\n".encode("gbk"))


def test_a_guessed_code_page_is_shown(read, caplog):
    read(CLEAN.encode("cp1252"))
    assert "line 2: not UTF-8; read as cp1252, which gives 'São Paulo'" in caplog.text


@pytest.mark.parametrize(
    ("text", "names", "expected"),
    [
        ("1  2.5\ta\n 3 ? b \n", ["column 1", "column 2", "column 3"], [[1, 2.5, "a"], [3, None, "b"]]),
        ("1,5 2,5\n3,5 4,5\n", ["column 1", "column 2"], [[1.5, 2.5], [3.5, 4.5]]),
        ("1,5;2,5\n3,5;4,5\n", ["column 1", "column 2"], [[1.5, 2.5], [3.5, 4.5]]),
        ('"x" "y"\n"1" 5 "a b"\n"2" 6 "c"\n', ["x", "y"], [[5, "a b"], [6, "c"]]),
        ("x,tags,y\n1,a;b,u\n2,c;d,v\n", ["x", "tags", "y"], [[1, "a;b", "u"], [2, "c;d", "v"]]),
        ("1,a;b,u\n2,c;d,v\n", ["column 1", "column 2", "column 3"], [[1, "a;b", "u"], [2, "c;d", "v"]]),
        ("inf,inf\n1,2\n", ["column 1", "column 2"], [[float("inf")] * 2, [1, 2]]),
        ("0,1,2\n5,6,7\n", ["0", "1", "2"], [[5, 6, 7]]),
        ("a,u\nb,v\na,v\n", ["column 1", "column 2"], [["a", "u"], ["b", "v"], ["a", "v"]]),
        ("colour,y\n#fff,a\n#000,b\nred,a\n", ["colour", "y"], [["#fff", "a"], ["#000", "b"], ["red", "a"]]),
        (",,7\n1,2,3\n4,5,6\n", ["column 1", "column 2", "column 3"], [[None, None, 7], [1, 2, 3], [4, 5, 6]]),
        ("x,x,x (2)\n1,2,3\n", ["x", "x (3)", "x (2)"], [[1, 2, 3]]),
        ("x\n1,5\n2\n", ["x"], [[1.5], [2]]),
        ("x\n1\n\n3\n\n", ["x"], [[1], [None], [3]]),
        ("firm,x\nEni,1\nBP,2\nTotal,7\n", ["firm", "x"], [["Eni", 1], ["BP", 2], ["Total", 7]]),
        ("n,x,z\nal,1,2\nbo li\n", ["n", "x", "z"], [["al", 1, 2], ["bo li", None, None]]),
        ("n,x,z\nal,1,2\n(1 row)\n", ["n", "x", "z"], [["al", 1, 2]]),
        ("n,x,z\nal,1,2\nbo li,,\n", ["n", "x", "z"], [["al", 1, 2], ["bo li", None, None]]),
        ('x\tnote\n1\t"big\n2\tsmall\n', ["x", "note"], [[1, '"big'], [2, "small"]]),
        ('x,note\n1,"two\n\nlines"\n2,5" disk\n', ["x", "note"], [[1, "two\n\nlines"], [2, '5" disk']]),
    ],
)
def test_layouts(read, text, names, expected):
    frame = read(text)
    assert (list(frame.columns), rows(frame)) == (names, expected)


def test_a_header_in_doubt_is_asked_for(read):
    text = "area,2019,2020\n" + "1,2,3\n" * 3
    with pytest.raises(InputError, match=r"line 1: 'area', '2019'.*--header or --no-header"):
        read(text)
    assert list(read(text, header=True).columns) == list(read(text, "area").columns) == ["area", "2019", "2020"]
    assert len(read("a,b\nc,d\n", header=False)) == 2


def test_a_lost_delimiter_is_mended_with_a_warning(read, caplog):
    frame = read("a,b,c,y\n1,2,3,u\n4,5.5 6,v\n7,8,9,u\n")
    assert rows(frame) == [[1, 2, 3, "u"], [4, 5.5, 6, "v"], [7, 8, 9, "u"]]
    assert "line 3: one cell short; read '5.5 6'" in caplog.text


def test_a_short_row_is_kept_with_a_warning(read, caplog):
    assert rows(read("a,b,y\n1,2,u\n4\n7,8,v\n"))[1] == [4, None, None]
    assert "line 3: fewer than 3 cells" in caplog.text


def test_rows_that_quotes_may_have_swallowed_are_reported(read, caplog):
    assert len(read('a,b,y\n1,",u\n2,",v\n3,c,u\n')) == 2
    assert "line 2: a quoted value runs over 2 lines" in caplog.text


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("\n,,\n", "is empty"),
        ("a,b,y\n1,2,u\n1,2,3,u\n4,5,v\n", "line 3: '1,2,3,u' has 4 cells, but the table has 3 columns"),
        ("a,b,y\n1,2,u\n1,u\n4,5,v\n", "line 3: '1,u' has 2 cells.*do not fit"),
        ('a,b,y\n1,"x,y",u\n2,"open,v\n3,z,u\n', "line 3: a quote opens here and is not closed"),
        ("<html><table>", "holds XML or HTML"),
        (b"\x89PNG\r\n\x1a\n" + bytes(range(256)), "not a table"),
        (b"PAR1\0\0\0", "damaged or cut short"),
        (b"PK\x03\x04\0\0", "cannot be opened as a workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "damaged or cut short"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_path_that_is_no_file_is_refused(read, tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="is a folder"):
        read(tmp_path)


@pytest.mark.parametrize(
    "options",
    [{"encoding": "klingon"}, {"encoding": "base64"}, {"delimiter": "::"}, {"decimal": ";"}, {"date_order": "dd"}],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(InputError, match="--" + next(iter(options)).replace("_", "-")):
        ReadOptions(**options)
