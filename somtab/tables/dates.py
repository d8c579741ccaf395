"""Dates and times as seconds, so that the model sees their order and distances."""

from __future__ import annotations

import datetime as dt
import re
import warnings
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?(?: ?([AaPp])[Mm])?")
_DATE_AND_CLOCK = re.compile(r"(.*?)(?:(,? +)\d\d?:\d\d(:\d\d)?(?:( ?)([AaPp][Mm]))?)?", re.S)
# Each shape of a date with a year of two digits, and its formats. 1.2.10 is a version.
_SHORT_YEARS = {
    r"\d\d?/\d\d?/\d\d": ("%m/%d/%y", "%d/%m/%y", "%y/%m/%d"),
    r"\d\d?-\d\d?-\d\d": ("%m-%d-%y", "%d-%m-%y", "%y-%m-%d"),
    r"\d\d\.\d\d\.\d\d": ("%d.%m.%y", "%m.%d.%y", "%y.%m.%d"),
    r"\d\d?-[A-Za-z]{3}-\d\d": ("%d-%b-%y",),
    r"\d\d? [A-Za-z]{3} \d\d": ("%d %b %y",),
    r"[A-Za-z]{3}-\d\d": ("%b-%y",),
}
_HAS_SHORT_YEAR = re.compile(f"({'|'.join(_SHORT_YEARS)})(,? |$)")
_HAS_YEAR = re.compile(r"(?<!\d)(1[6-9]|2[0-2])\d\d(?!\d)")
_SAMPLE = 200


class Instant(float):
    """Seconds since 1970 in UTC, or since midnight for a time of day."""


def seconds_since_epoch(column: pd.Series) -> NDArray[np.float64]:
    """Convert a datetime column of any unit and zone. One without a zone counts as UTC."""
    stamps = column.to_numpy(dtype="datetime64[us]")
    return np.where(np.isnat(stamps), np.nan, stamps.astype(np.int64) / 1e6)


def instant_of(value: dt.date | dt.time | np.datetime64 | pd.Period) -> Instant:
    """Convert one date or time, to the same number that its column would give."""
    if isinstance(value, dt.time):
        seconds = value.second + value.microsecond / 1e6
        return Instant(value.hour * 3600 + value.minute * 60 + seconds)
    if isinstance(value, pd.Period):
        value = value.start_time
    if isinstance(value, pd.Timestamp):
        value = value.to_datetime64()
    if isinstance(value, np.datetime64):
        return Instant(value.astype("datetime64[us]").astype(np.int64) / 1e6)
    moment = value if isinstance(value, dt.datetime) else dt.datetime.combine(value, dt.time())
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=dt.UTC)
    return Instant((moment - _EPOCH) // dt.timedelta(microseconds=1) / 1e6)


def instant_from_text(text: str, date_format: str | None) -> Instant | None:
    """Read ISO 8601, a clock time or the column's own format. None if the text is none of them."""
    if clock := _CLOCK.fullmatch(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] in "Pp") if clock[4] else int(clock[1])
        return Instant(hour * 3600 + int(clock[2]) * 60 + float(clock[3] or 0))
    if _ISO_DATE.fullmatch(text):
        with suppress(ValueError):
            return instant_of(dt.datetime.fromisoformat(text))
    if date_format:
        with suppress(ValueError):
            return instant_of(dt.datetime.strptime(text, date_format))
    return None


def find_date_format(texts: Sequence[str], name: object) -> str | None:
    """The ``strptime`` format that most of a column's distinct texts have, if there is one."""
    dated = [text for text in texts if len(text) <= 40 and (_HAS_YEAR.search(text) or _HAS_SHORT_YEAR.match(text))]
    if 2 * len(dated) <= len(texts):
        return None
    sample = dated[:: max(1, len(dated) // _SAMPLE)]
    hits = {
        candidate: sum(instant_from_text(text, candidate) is not None for text in sample)
        for candidate in _candidate_formats(sample)
    }
    best = [candidate for candidate, count in hits.items() if count == max(hits.values())]
    if not best or hits[best[0]] < 0.9 * len(sample):
        return None
    short = "%y" in best[0]
    if short or any(len({instant_from_text(text, form) for form in best}) > 1 for text in sample):
        doubt = "seems to have two-digit years" if short else "could be day-first or month-first"
        warnings.warn(
            f"column {name!r} {doubt}, and is read as {best[0]}. "
            "Convert it with pandas.to_datetime(column, format=...) to settle it.",
            stacklevel=2,
        )
    return best[0]


def _candidate_formats(sample: Sequence[str]) -> list[str]:
    """pandas' guesses, the likelier first: dotted dates are day-first wherever they are used."""
    probes = (sample[0], sample[len(sample) // 2], sample[-1])
    orders = (True, False) if sample[0].count(".") == 2 else (False, True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # pandas objects to the order that fails
        guesses = [guess for first in orders for text in probes for guess in _guesses(text, first)]
    return [
        guess
        for guess in dict.fromkeys(guesses)
        if guess and re.search("%[mbB]", guess) and not re.match("%Y.%d", guess)
    ]


def _guesses(text: str, day_first: bool) -> list[str | None]:
    """pandas guesses no two-digit year and stumbles over AM and PM, so those are spelled out."""
    parts = _DATE_AND_CLOCK.fullmatch(text)
    assert parts is not None
    date, gap, seconds, blank, half = parts.groups()
    clock = f"{gap}%{'I' if half else 'H'}:%M{':%S' if seconds else ''}{f'{blank}%p' if half else ''}" if gap else ""
    for shape, formats in _SHORT_YEARS.items():
        if re.fullmatch(shape, date):
            return [form + clock for form in formats]
    if half and (form := guess_datetime_format(date, dayfirst=day_first)):
        return [form + clock]
    return [guess_datetime_format(text, dayfirst=day_first)]
