"""Numbers, dates and categories in one file."""

from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from somtab.errors import InputError
from somtab.tables.parse.dates import read_dates
from somtab.tables.parse.numbers import read_numbers
from somtab.tables.parse.text import text_array
from tests.tables.files.helpers import values


def column(*cells):
    return "x;y\n" + "".join(f"{cell};a\n" for cell in cells)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1,234.5", "12,000", "3"], [1234.5, 12000, 3]),
        (["1.234,5", "12.000", "0,125"], [1234.5, 12000, 0.125]),
        (["1\u00a0234,5", "1'000", "12,34,567"], [1234.5, 1000, 1234567]),
        (["(5.5)", "5-", "\u22122", "+1e3", "\uff11\uff12"], [-5.5, -5, -2, 1000, 12]),
        (["$1.50", "-$2", "$-3", "($4)"], [1.5, -2, -3, -4]),
        (["Rs. 1,200.50", "Rs. 3"], [1200.5, 3]),
        (["A$1,200.50", "-A$3"], [1200.5, -3]),
        (["1 200,50 zł", "3,00 zł"], [1200.5, 3]),
        (["1,5 €", "2€"], [1.5, 2]),
        (["12%", "50 %"], [0.12, 0.5]),
        (["12%", "0.5"], [0.12, 0.5]),
        (["12%", "50"], [12, 50]),
        (["5 kg", "6kg", "7"], [5, 6, 7]),
        (["1 year", "2 years"], [1, 2]),
        (["inf", "-Infinity", "1e300"], [np.inf, -np.inf, 1e300]),
        (["1", "NA", "?", "-", "#DIV/0!", "None", "nan"], [1, *[None] * 6]),
        (["08:30", "1:00:05 PM"], [30600, 46805]),
        (["2", "3", "4", "5more"], ["2", "3", "4", "5more"]),
        (["1 day", "2 weeks"], ["1 day", "2 weeks"]),
        (["1.2.10", "1.3.11"], ["1.2.10", "1.3.11"]),
        (["10-19", "20-29"], ["10-19", "20-29"]),
        (["None", "some", "NA"], ["None", "some", None]),
        (["red", "Red", "red.", "red"], ["red"] * 4),
        (["Aa", "AA", "aa"], ["Aa", "AA", "aa"]),
    ],
)
def test_cells(read, cells, expected):
    assert values(read(column(*cells)).x) == expected


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-01-31", "2024/1/31", "31/01/2024", "1/31/2024", "31.01.2024", "31.01.24", "31 Jan 2024", "31-JAN-24"),
        *("January 31st, 2024", "Wed, 31 Jan 2024 00:00:00 GMT", "2024-01-31T05:30:00+05:30", "1/31/2024 12:00 AM"),
        *("2024-01-30 23:30:00.000-0030", "2024年1月31日", "45322", "20240131"),
    ],
)
def test_date_spellings(read, cell):
    assert values(read(column("2020-05-06", "", cell)).x) == [datetime(2020, 5, 6), None, datetime(2024, 1, 31)]


@pytest.mark.slow
@given(st.datetimes(datetime(1900, 1, 1), datetime(2099, 1, 1)))
def test_dates_agree_with_the_standard_library(moment):
    moment = moment.replace(microsecond=0)
    seconds = (moment - datetime(1970, 1, 1)).total_seconds()
    spellings = ["%d/%m/%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p", "%Y-%m-%dT%H:%M:%S"]
    readings = read_dates(text_array(moment.strftime(spelling) for spelling in spellings))
    assert [readings.first[0], readings.second[1], readings.first[2], readings.second[2]] == [seconds] * 4


@given(st.integers(-(10**12), 10**12), st.integers(0, 4))
def test_grouped_numbers_agree_with_float(digits, decimals):
    english = f"{digits / 10**decimals:,.{decimals}f}"
    readings = read_numbers(text_array([english, english.translate(str.maketrans(".,", ",."))]))
    assert readings.first[0] == readings.second[1] == float(english.replace(",", ""))


@pytest.mark.parametrize(
    ("cells", "message", "options", "expected"),
    [
        (["7", "1,234"], "line 3: '1,234' in column 'x' could be 1234 or 1.234.*--decimal", {"decimal": ","}, 1.234),
        (["7", "1.234"], "could be 1.234 or 1234.*--decimal", {"decimal": ","}, 1234),
        (["01/02/2024"], "2024-02-01 or 2024-01-02.*--date-order", {"date_order": "mdy"}, datetime(2024, 1, 2)),
        (["01/02/03"], "--date-order", {"date_order": "ymd"}, datetime(2001, 2, 3)),
        (["1.5", "2.5", "about 3"], "line 4: 'about 3' in column 'x' is not a number.*--na", {"na": ["about 3"]}, None),
        (["2024-01-01", "2024-01-02", "2024-02-30"], "'2024-02-30'.* not a date", {"na": ["2024-02-30"]}, None),
        (["13/01/2024", "01/13/2024"], "day first, but .*line 3", {"categorical": ["x"]}, "01/13/2024"),
        ([*(f"{n} kg" for n in range(20)), "300 g"], "line 22: '300 g'.*units", {"categorical": ["1"]}, "300 g"),
    ],
)
def test_a_doubt_names_the_option_that_settles_it(read, cells, message, options, expected):
    with pytest.raises(InputError, match=message):
        read(column(*cells))
    assert values(read(column(*cells), **options).x)[-1] == expected


def test_one_column_settles_another(read):
    frame = read("a;b;c;d\n1,234;0,5;01/02/2024;13/02/2024\n")
    assert (frame.a[0], frame.c[0]) == (1.234, pd.Timestamp("2024-02-01"))


def test_a_point_is_a_decimal_mark_outside_files_with_semicolons(read):
    assert read("a,b\n1.234,5\n").a[0] == read("a\tb\n1.234\t5\n").a[0] == 1.234


def test_a_number_can_stand_for_missing(read):
    assert values(read(column("-999", "-999.0", "5"), na=["-999"]).x) == [None, None, 5]


def test_categorical_keeps_codes_as_written(read):
    frame = read(column("01", "1", "NA", "?"), categorical=["x"])
    assert (frame.x.dtype, values(frame.x)) == ("category", ["01", "1", "NA", None])


def test_a_month_with_a_year_of_two_digits_is_read_and_reported(read, caplog):
    assert values(read(column("Jan-15", "DEC-99")).x) == [datetime(2015, 1, 1), datetime(1999, 12, 1)]
    assert "line 2: 'Jan-15' in column 'x' is read as a month and a year, 2015-01-01" in caplog.text
    assert values(read(column("Jan-15", "Feb-15"), categorical=["x"]).x) == ["Jan-15", "Feb-15"]
    assert values(read(column("20-24", "Oct-14", "15-19", "Oct-14")).x) == ["20-24", "Oct-14", "15-19", "Oct-14"]
