"""What a column holds, judged on its cells in every file. The first file has the last word."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from somtab.errors import InputError
from somtab.tables.files.cells import MISSING_NUMBER, among, quoted, text_array, to_mask
from somtab.tables.files.dates import dates_from_numbers, read_dates, read_times
from somtab.tables.files.numbers import Readings, read_numbers
from somtab.tables.files.options import ReadOptions
from somtab.tables.files.raw import Column, Kind

_SAMPLE_CELLS = 1_000
_FEW_NUMBERS = 10
_FEW_WORDS = 5


@dataclass
class Feature:
    """One column across the files, with its readings in each if it holds numbers or dates."""

    parts: Sequence[Column]
    kind: Kind = "category"
    readings: list[Readings] = field(default_factory=list)


def stated_missing(column: Column, na: Sequence[str]) -> np.ndarray:
    """The cells that `--na` names. `-999` also names `-999.0`."""
    if not na:
        return np.zeros(len(column.lines), dtype=bool)
    words = text_array(word.strip() for word in na)
    named = to_mask(pc.is_in(column.text, words))
    numbers = read_numbers(words).first
    if not np.isnan(numbers).all():
        named = named | np.isin(read_numbers(column.text).values(0), numbers)
    return named


def judge(parts: Sequence[Column], options: ReadOptions) -> Feature:
    """Decide between numbers, dates and categories, and refuse a stray word among values."""
    if parts[0].declared == "category":
        return Feature(parts)
    present = [_present(part, options) for part in parts]
    lead = next((index for index, cells in enumerate(present) if cells.any()), None)
    if lead is None:
        return Feature(parts, "number", [_only(np.full(len(p), np.nan)) for p in present])

    def dates(cells: pa.Array) -> Readings:
        return read_dates(cells, year_first=options.date_order == "ymd")

    readers: list[tuple[Kind, Callable[[pa.Array], Readings]]]
    readers = [("number", read_numbers), ("date", dates), ("number", read_times)]
    serials = False
    for kind, reader in readers:
        if not serials and not _worth_trying(parts[lead], present[lead], kind, reader):
            continue
        readings = [_read(p, cells, kind, reader) for p, cells in zip(parts, present, strict=True)]
        feature = Feature(parts, kind, readings)
        serials = reader is read_numbers and _any_dates(parts, present, dates, readings)
        if serials:
            continue  # serial numbers in one file, dates in the other
        if _holds_values(feature, present, lead) and _has_one_unit(feature):
            return feature
    return Feature(parts)


def _present(column: Column, options: ReadOptions) -> np.ndarray:
    if column.declared in ("number", "date") and column.stored is not None:
        absent = np.isnan(column.stored)
    else:
        absent = among(column.text, MISSING_NUMBER)
    return ~absent & ~stated_missing(column, options.na)


def _only(values: np.ndarray) -> Readings:
    return Readings(values, values.copy())


def _sample(column: Column, chosen: np.ndarray) -> pa.Array:
    rows = np.flatnonzero(chosen)
    return column.text.take(rows[:: max(1, len(rows) // _SAMPLE_CELLS)])


def _worth_trying(column: Column, present: np.ndarray, kind: Kind, reader: Callable[[pa.Array], Readings]) -> bool:
    if column.declared is not None:
        return column.declared == kind
    if reader is read_numbers and len(present) <= _SAMPLE_CELLS:
        return True  # as cheap to read whole
    return bool(reader(_sample(column, present)).valid.any())


def _any_dates(
    parts: Sequence[Column],
    present: list[np.ndarray],
    dates: Callable[[pa.Array], Readings],
    numbers: list[Readings],
) -> bool:
    """Whether every cell that is not a number is a date, and every number could be one."""
    found = False
    for part, cells, readings in zip(parts, present, numbers, strict=True):
        rest = cells & ~readings.valid
        if rest.any() and not dates(_sample(part, rest)).valid.all():
            return False
        found |= bool(rest.any())
    return found and not any(
        np.isnan(dates_from_numbers(readings.values(0)[readings.valid])).any() for readings in numbers
    )


def _read(column: Column, present: np.ndarray, kind: Kind, reader: Callable[[pa.Array], Readings]) -> Readings:
    stored = column.stored
    if stored is not None and column.declared == kind:
        return _only(np.where(present, stored, np.nan))
    readings = reader(column.text)
    if kind == "date":
        rest = np.flatnonzero(present & ~readings.valid)
        numbers = read_numbers(column.text.take(rest)).values(0)
        readings.first[rest] = readings.second[rest] = dates_from_numbers(numbers)
    elif stored is not None and column.declared is None and reader is read_numbers:
        known = ~np.isnan(stored)
        readings.first[known] = readings.second[known] = stored[known]
    readings.first[~present] = readings.second[~present] = np.nan
    return readings


def _holds_values(feature: Feature, present: list[np.ndarray], lead: int) -> bool:
    """True if all cells are values, False if words belong here, and an error if they are strays."""
    for index, (part, readings) in enumerate(zip(feature.parts, feature.readings, strict=True)):
        strays = present[index] & ~readings.valid
        if not strays.any():
            continue
        words = part.text.filter(strays).unique().to_pylist()
        if index == lead and not _are_strays(readings, strays, len(words)):
            if readings.valid.sum() > strays.sum() and len(words) > _FEW_WORDS:
                part.source.warnings.append(
                    f"{part.cite(np.argmax(strays))} is not a {feature.kind}, like "
                    f"{strays.sum() - 1:,} other cells, so the column is left as text."
                )
            return False
        if lead > 0:
            return False  # empty in the context, so nothing is learnt from it
        others = f" (nor is {quoted(words[1:], 3)})" if len(words) > 1 else ""
        raise InputError(
            f"{part.cite(np.argmax(strays))} is not a {feature.kind}{others}, unlike the rest of "
            f"the column. Correct it, or use --na {quoted(words[:1])} if it means missing, "
            f"--categorical {part.name!r} or --drop {part.name!r}."
        )
    return True


def _are_strays(readings: Readings, strays: np.ndarray, words: int) -> bool:
    """Tell `about 12` among measurements from `5more` among the levels 2, 3 and 4."""
    values = readings.values(0)[readings.valid]
    count, distinct = int(strays.sum()), len(np.unique(values))
    if distinct > _FEW_NUMBERS:
        return (words <= _FEW_WORDS and distinct > 4 * words) or count <= len(values) / 20
    levels = (values == np.round(values)).all() and np.abs(values).max(initial=0) <= 100
    return not levels and count == words and len(values) >= 2 * count


def _has_one_unit(feature: Feature) -> bool:
    """`5 kg` and `300 g` are not numbers of one column."""
    counts = [Counter(() if r.units is None else r.units[r.units != ""]) for r in feature.readings]
    units = sum(counts, Counter[str]())
    if len({unit.lower().removesuffix("s") for unit in units}) < 2:
        return True
    if len(counts[0]) > 1 and len(np.unique(feature.readings[0].values(0))) <= _FEW_NUMBERS:
        return False  # levels such as `1 day` and `2 weeks`
    odd = min(units, key=lambda unit: (counts[0][unit], units[unit]))
    part, marked = next(
        (part, r.units == odd)
        for part, r in zip(feature.parts, feature.readings, strict=True)
        if r.units is not None and odd in r.units
    )
    raise InputError(
        f"{part.cite(np.argmax(marked))} is one of several units ({quoted(sorted(units))}). "
        f"Convert them to one, or use --categorical {part.name!r} or --drop {part.name!r}."
    )
