"""Settling 1,234 and 01/02/2024: by the nearest evidence, or else by asking."""

from collections.abc import Sequence

import numpy as np

from somtab.errors import InputError
from somtab.tables.files.cells import matches
from somtab.tables.files.dates import DAY, MONTH_AND_SHORT_YEAR
from somtab.tables.files.kinds import Feature
from somtab.tables.files.options import ReadOptions

_POINT, _COMMA = 0, 1
_STATED = {".": 0, ",": 1, "dmy": 0, "mdy": 1}
_NAMES = {"number": ("", "decimal commas"), "date": ("day-first dates", "month-first dates")}
_SHORT_YEAR = r"\d\d[-/.]\d\d?[-/.]\d\d(?:[ T].*)?"


class Conventions:
    """The decimal marks and date orders that each file's cells prove."""

    def __init__(self, features: Sequence[Feature], options: ReadOptions) -> None:
        self._options = options
        self._proven: dict[tuple[str, int], set[int]] = {}
        for feature in features:
            for file, readings in enumerate(feature.readings):
                self._proven.setdefault((feature.kind, file), set()).update(readings.proven)

    def values(self, feature: Feature) -> list[np.ndarray]:
        """The column's values in each file."""
        values = []
        for file, (part, readings) in enumerate(zip(feature.parts, feature.readings, strict=True)):
            used = readings.proven
            if feature.kind == "date" and len(used) > 1:
                raise _mixed_orders(feature, file)
            choice = 0
            if readings.doubtful.any():
                choice = self._choose(feature, file)
                used = used | {choice}
            facts = [_NAMES[feature.kind][convention] for convention in sorted(used)]
            if feature.kind == "date" and used and matches(part.text, _SHORT_YEAR).any():
                facts.append("two-digit years last (if first, use --date-order ymd)")
            part.source.form.extend(f for f in facts if f and f not in part.source.form)
            values.append(readings.values(choice))
            if feature.kind == "date" and (months := matches(part.text, MONTH_AND_SHORT_YEAR) & readings.valid).any():
                row = np.argmax(months)
                part.source.warnings.append(
                    f"{part.cite(row)} is read as a month and a year, {_show('date', values[-1][row])}. "
                    f"If it is not, write the year in full or use --categorical {part.name!r}."
                )
        return _with_percentages(feature, values)

    def _choose(self, feature: Feature, file: int) -> int:
        options, kind = self._options, feature.kind
        part, readings = feature.parts[file], feature.readings[file]
        stated = _STATED.get((options.decimal if kind == "number" else options.date_order) or "")
        own_file = self._proven[kind, file]
        delimiter = part.source.delimiter
        points = kind == "number" and (np.abs(readings.first) < np.abs(readings.second))[readings.doubtful].all()
        if points and delimiter == "," and _COMMA in own_file:
            own_file = {_POINT, _COMMA}  # a quoted "2,5" may be a list, and says little about 1.234
        for evidence in (readings.proven, {stated} if stated is not None else set(), own_file):
            if len(evidence) == 1:
                return min(evidence)

        row = int(np.argmax(readings.doubtful))
        choice = None if own_file else self._from_other_file(feature, file)
        if kind == "number" and not readings.proven:
            by_size = _by_size(feature, file)
            # Outside files with semicolons, 1.234 is what every program writes for a fraction.
            if points and not own_file and delimiter != ";":
                if by_size == _COMMA:
                    choice = _COMMA if _could_be_grouped(feature, file) else choice or _POINT
                elif delimiter == "," or choice is None:
                    return _POINT
            if choice is None:
                choice = by_size
        one, other = (_show(kind, values[row]) for values in (readings.first, readings.second))
        option = "--decimal . or --decimal ," if kind == "number" else "--date-order dmy or mdy"
        if choice is None:
            raise InputError(f"{part.cite(row)} could be {one} or {other}. Say which: {option}")
        part.source.warnings.append(
            f"{part.cite(row)} is read as {other if choice else one}, to go with the other file. "
            f"To decide yourself, use {option}"
        )
        return choice

    def _from_other_file(self, feature: Feature, file: int) -> int | None:
        if len(feature.parts) < 2:
            return None
        delimiters = {part.source.delimiter for part in feature.parts}
        if feature.kind == "number" and len(delimiters) > 1:
            return None  # saved by different programs, perhaps in different countries
        evidence = feature.readings[1 - file].proven or self._proven[feature.kind, 1 - file]
        return min(evidence) if len(evidence) == 1 else None


def _by_size(feature: Feature, file: int) -> int | None:
    """The two readings differ a thousandfold, so often only one is like the other file's values."""
    if len(feature.parts) < 2:
        return None
    own, other = feature.readings[file], feature.readings[1 - file]
    sure = other.valid if other.proven == {_POINT} else other.valid & ~other.doubtful
    sizes = np.abs(other.values(_POINT)[sure])
    sizes = sizes[sizes > 0]
    if not len(sizes):
        return None
    fitting = [
        convention
        for convention in (_POINT, _COMMA)
        if sizes.min() / 10 <= np.median(np.abs(own.values(convention)[own.doubtful])) <= sizes.max() * 10
    ]
    return fitting[0] if len(fitting) == 1 else None


def _could_be_grouped(feature: Feature, file: int) -> bool:
    """Whether the other file has only whole numbers, and this one writes no thousands without a mark."""
    own, other = (r.values(_POINT)[r.valid & ~r.doubtful] for r in (feature.readings[file], feature.readings[1 - file]))
    return bool((other == np.round(other)).all() and (np.abs(own) < 1000).all())


def _with_percentages(feature: Feature, values: list[np.ndarray]) -> list[np.ndarray]:
    """12% is 0.12, as a spreadsheet stores it, unless bare numbers beside it are like 12."""
    marks = [
        np.zeros(len(some), dtype=bool) if readings.units is None else readings.units == "%"
        for readings, some in zip(feature.readings, values, strict=True)
    ]
    marked, sizes = np.concatenate(marks), np.abs(np.concatenate(values))
    if not marked.any():
        return values
    bare = sizes[~marked & (sizes > 0)]
    if len(bare) and np.median(bare) > max(1.0, sizes[marked].mean() / 10):
        return values
    return [np.where(mark, some / 100, some) for mark, some in zip(marks, values, strict=True)]


def _mixed_orders(feature: Feature, file: int) -> InputError:
    part, readings = feature.parts[file], feature.readings[file]
    day_first = np.argmax(readings.valid & np.isnan(readings.second))
    month_first = np.argmax(readings.valid & np.isnan(readings.first))
    return InputError(
        f"{part.cite(day_first)} has the day first, but {part.cite(month_first)} has the month "
        f"first. Write the dates in one way, or use --drop {part.name!r}."
    )


def _show(kind: str, value: float) -> str:
    return f"{value:g}" if kind == "number" else str(np.datetime64(int(value // DAY), "D"))
