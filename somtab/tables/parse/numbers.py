"""Cells to numbers, under either decimal mark."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from somtab.tables.parse.column import RawColumn
from somtab.tables.parse.text import matches, rewrite_non_ascii

PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_WHOLE = r"[+-]?(?:\d+|\d{1,3}(?:(?:,\d{3})+|(?:\.\d{3})+|(?:[ ']\d{3})+))"
EXACT_INTEGERS = 2**53
_INFINITY = r"(?i:[+-]?inf(?:inity)?)"
_POINT_OR_THOUSANDS = r"[+-]?[1-9]\d{0,2}\.\d{3}"
CURRENCY = r"[$€£¥₹₩₽₺₪₫₱฿]|(?:R|US|AU?|CA?|HK|NZ)\$|USD|EUR|GBP|CHF|CAD|AUD|JPY|CNY|INR|BRL|SEK|Rs\.?|zł|Kč"
_UNIT = r"%|°[CF]?|[kmμ]?g|[kcm]m|ms|ml|lbs?|" + CURRENCY + r"| [A-Za-zμ][A-Za-zμ/]{0,7}[23]?"
_DRESSED = (
    rf"^(?P<open>\(?)(?P<sign>[+-]?)(?P<before>{CURRENCY}|) ?(?P<inner>[+-]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?(?:[eE][+-]?\d+)?)"
    rf"(?P<minus>-?) ??(?P<after>{_UNIT}|)(?P<close>\)?)$"
)
_SIGNS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "\N{RIGHT SINGLE QUOTATION MARK}": "'", "∞": "inf"})


@dataclass
class Readings:
    """A column's values under each of two conventions; NaN where a cell does not fit one."""

    first: np.ndarray
    second: np.ndarray
    units: np.ndarray | None = None
    """The currency or unit written beside each number."""
    short_years: np.ndarray | None = None
    """The year of each date that writes it with two digits, and NaN for the others."""

    @property
    def valid(self) -> np.ndarray:
        """Cells that can be read."""
        return ~(np.isnan(self.first) & np.isnan(self.second))

    @property
    def doubtful(self) -> np.ndarray:
        """Cells whose value depends on the convention."""
        return ~np.isnan(self.first) & ~np.isnan(self.second) & (self.first != self.second)

    @property
    def proven(self) -> set[int]:
        """The conventions (0, 1) that are the only way to read some cell."""
        no_first, no_second = np.isnan(self.first), np.isnan(self.second)
        only = (~no_first & no_second, no_first & ~no_second)
        return {index for index, cells in enumerate(only) if cells.any()}

    def values(self, convention: int) -> np.ndarray:
        """Every cell's value, with that convention for the doubtful ones."""
        chosen, other = (self.second, self.first) if convention else (self.first, self.second)
        return np.where(np.isnan(chosen), other, chosen)

    @property
    def percent(self) -> np.ndarray:
        """Cells written with a percent sign."""
        return np.zeros(len(self.first), dtype=bool) if self.units is None else self.units == "%"


def read_numbers(cells: pa.Array) -> Readings:
    """Read cells with a decimal point (first) and with a decimal comma (second)."""
    plain = matches(cells, f"{PLAIN}|{_INFINITY}")
    point = _floats(cells, plain)
    place = pc.find_substring(cells, ".").to_numpy()
    comma = np.where(place < 0, point, np.nan)
    tail = pc.binary_length(cells).to_numpy() - place
    three_decimals = np.flatnonzero(plain & np.isnan(comma) & (tail == 4))
    grouped = three_decimals[matches(cells.take(three_decimals), _POINT_OR_THOUSANDS)]
    comma[grouped] = np.round(point[grouped] * 1000)

    readings = Readings(point, comma)
    rest = np.flatnonzero(~plain)
    rest = rest[matches(cells.take(rest), r"(?s).*[0-9\x{ff10}-\x{ff19}∞].*")] if len(rest) else rest
    if len(rest):
        coded = cells.take(rest).dictionary_encode()
        dressed, codes = _read_dressed(coded.dictionary), coded.indices.to_numpy()
        point[rest], comma[rest] = dressed.first[codes], dressed.second[codes]
        if dressed.units is not None:
            readings.units = np.full(len(cells), "", dtype=object)
            readings.units[rest] = dressed.units[codes]
    return readings


def unit_key(unit: str) -> str:
    """What `Year` and `years` have in common."""
    return unit.lower().removesuffix("s")


def with_exact_integers(values: np.ndarray, column: RawColumn) -> pd.Series:
    """The column's values, as integers if it has some that float64 would round."""
    large = np.flatnonzero(np.isfinite(values) & (np.abs(values) >= EXACT_INTEGERS))
    large = large[matches(column.text.take(large), _WHOLE)] if len(large) else large
    if not len(large):
        return pd.Series(values)
    exact = np.array([None if np.isnan(x) else int(x) if x.is_integer() else x for x in values.tolist()], dtype=object)
    exact[large] = [int(re.sub("[,. ']", "", cell)) for cell in column.text.take(large).to_pylist()]
    present = exact[~np.isnan(values)]
    if all(isinstance(number, int) for number in present):
        for dtype, low, high in (("Int64", -(2**63), 2**63), ("UInt64", 0, 2**64)):
            if low <= present.min() and present.max() < high:
                return pd.Series(exact, dtype=dtype)
    return pd.Series(exact, dtype=object)


def _read_dressed(cells: pa.Array) -> Readings:
    """Numbers with grouped digits, a decimal comma, a unit, or an accountant's minus."""
    if matches(cells, r"[+-]?\d[\d., ]*(?:[eE][+-]?\d+)?").all():  # the usual case, and many times faster
        return Readings(_with_mark(cells, ".", ","), _with_mark(cells, ",", "."))
    cells = rewrite_non_ascii(cells, lambda cell: unicodedata.normalize("NFKC", cell).translate(_SIGNS))
    found = pc.extract_regex(cells, _DRESSED)
    part = {field.name: pc.struct_field(found, field.name).fill_null("") for field in found.type}

    def count(*names: str, sign: str) -> np.ndarray:
        return sum(pc.count_substring(part[name], sign).to_numpy() for name in names)  # type: ignore[return-value]

    brackets = count("open", sign="(")
    minuses = count("sign", "inner", "minus", sign="-") + brackets
    sound = (brackets == count("close", sign=")")) & (minuses <= 1)
    factor = np.where(sound, 1.0 - 2.0 * minuses, np.nan)
    infinite = _floats(cells, matches(cells, _INFINITY))
    point, comma = (
        np.where(np.isnan(infinite), factor * _with_mark(part["digits"], *marks), infinite) for marks in (".,", ",.")
    )
    readings = Readings(point, comma)
    nothing = pa.scalar("", cells.type)
    units = pc.binary_join_element_wise(part["before"], part["after"], nothing)
    units = pc.ascii_trim_whitespace(units).to_numpy(zero_copy_only=False)
    units[~readings.valid] = ""
    readings.units = units if (units != "").any() else None
    return readings


def _with_mark(digits: pa.Array, mark: str, group: str) -> np.ndarray:
    # Groups of two before the last group are the Indian way: 12,34,567.
    whole = rf"\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    fits = matches(digits, rf"[+-]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")
    digits = digits.filter(fits)
    for separator in (group, " ", "'"):
        digits = pc.replace_substring(digits, separator, "")
    values = np.full(len(fits), np.nan)
    values[fits] = pc.replace_substring(digits, mark, ".").cast(pa.float64()).to_numpy()
    return values


def _floats(cells: pa.Array, chosen: np.ndarray) -> np.ndarray:
    values = np.full(len(cells), np.nan)
    values[chosen] = cells.filter(chosen).cast(pa.float64()).to_numpy()
    return values
