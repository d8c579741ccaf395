"""Dates and times as seconds, so that the model sees their order and distances."""

from __future__ import annotations

import datetime as dt
import re
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pandas.tseries.api import guess_datetime_format

_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d.*)?")
_CLOCK = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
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
        return Instant(int(clock[1]) * 3600 + int(clock[2]) * 60 + float(clock[3] or 0))
    try:
        if _ISO_DATE.fullmatch(text):
            return instant_of(dt.datetime.fromisoformat(text))
        return instant_of(dt.datetime.strptime(text, date_format)) if date_format else None
    except ValueError:
        return None


def find_date_format(texts: Sequence[str], name: object) -> str | None:
    """The ``strptime`` format that most of a column's distinct texts have, if there is one."""
    dated = [text for text in texts if len(text) <= 40 and _HAS_YEAR.search(text)]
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
    if len({instant_from_text(sample[len(sample) // 3], form) for form in best}) > 1:
        warnings.warn(
            f"column {name!r} could be day-first or month-first, and is read as {best[0]}. "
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
        guesses = [guess_datetime_format(t, dayfirst=first) for first in orders for t in probes]
    return [
        guess
        for guess in dict.fromkeys(guesses)
        if guess and re.search("%[mbB]", guess) and not re.match("%Y.%d", guess)
    ]
