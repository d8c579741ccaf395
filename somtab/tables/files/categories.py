"""Words as categories and as labels: one spelling for each, that of the first file."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from somtab.tables.files.cells import MISSING, UNKNOWN, among, fold, matches, quoted, text_array, to_mask
from somtab.tables.files.kinds import stated_missing
from somtab.tables.files.numbers import PLAIN
from somtab.tables.files.raw import Column

_NUMBER = re.compile(r"[+-]?(\d{1,99}([.,]\d{0,99})?|[.,]\d{1,99})([eE][+-]?\d{1,3})?", re.ASCII)
_WHOLE = re.compile(r"(-?\d+)[.,]0{1,2}")
_TRUTH = {"true": "1", "false": "0"}
_FEW_CATEGORIES = 10
_MOST_SPELLINGS = 10_000
"""Beyond this a column holds identifiers or free text, and spellings are left alone."""


def read_categories(parts: Sequence[Column], na: Sequence[str], exact: bool) -> list[pd.Series]:
    """A feature's categories in each file."""
    literal = exact or parts[0].declared == "category"
    absent = [among(p.text, UNKNOWN if literal else MISSING) | stated_missing(p, na) for p in parts]
    if literal:
        absent = _also_unseen_markers(parts, absent)
    series = _respell(parts, absent, literal)
    known = series[0].dropna().unique()
    identifiers = len(known) > max(_FEW_CATEGORIES, series[0].count() / 2)
    for part, words in zip(parts[1:], series[1:], strict=True):
        if len(known) and not identifiers and words.count() and not words.isin(known).any():
            part.source.warnings.append(
                f"{part.source.name}: column {part.name!r} has only {quoted(words.dropna().unique(), 3)}, where "
                f"{parts[0].source.name} has {quoted(known, 3)}, so it tells the model nothing. "
                "If these mean the same, spell them alike."
            )
    return series


def read_labels(parts: Sequence[Column], na: Sequence[str], exact: bool) -> list[pd.Series]:
    """The labels in each file. `NA` is a class among words, and a missing label among numbers."""
    first = parts[0]
    literal = exact or first.declared == "category"
    absent = [among(part.text, UNKNOWN) | stated_missing(part, na) for part in parts]
    markers = among(first.text, MISSING) & ~absent[0]
    if markers.any() and not literal:
        others = first.text.filter(~markers & ~absent[0])
        if len(others.unique()) > 1 and matches(others, f"{PLAIN}|(?i:true|false)").all():
            absent[0] = absent[0] | markers
        else:
            row = int(np.argmax(markers))
            first.source.warnings.append(
                f"{first.cite(row)} is read as a class. If it means no label, use --na {first.text[row].as_py()!r}."
            )
    return _respell(parts, _also_unseen_markers(parts, absent), literal)


def _also_unseen_markers(parts: Sequence[Column], absent: list[np.ndarray]) -> list[np.ndarray]:
    """In a later file, `NA` is missing unless the first file has it as a category."""
    known = parts[0].text.filter(~absent[0]).unique()
    return absent[:1] + [
        gone | (among(part.text, MISSING) & ~to_mask(pc.is_in(part.text, known)))
        for part, gone in zip(parts[1:], absent[1:], strict=True)
    ]


def _close_key(word: str, keep_case: bool) -> str:
    """Equal for spellings that one file would not use for different things. `07` and `7` differ."""
    if whole := _WHOLE.fullmatch(word):
        return whole[1]
    return word if keep_case or _NUMBER.fullmatch(word) else fold(word).removesuffix(".")


def _codes_by_case(words: Sequence[str]) -> list[str]:
    """Spellings which show that letter case has a meaning here, such as `Aa` and `AA`, or `hid` and `hId`."""
    groups = defaultdict(list)
    for word in words:
        groups[word.lower()].append(word)
    for key, group in groups.items():
        ordinary = {key, key.upper(), key.title(), key.capitalize()}
        if len(group) > 1 and ((len(key) <= 2 and key not in ("no", "ok")) or not ordinary.issuperset(group)):
            return group
    return []


def loose_key(word: str) -> str:
    """Equal for what another program may have made of a word, such as `7` of `007`."""
    key = fold(word).removesuffix(".")
    key = _TRUTH.get(key, key)
    return str(Fraction(key.replace(",", "."))) if _NUMBER.fullmatch(key) else key


def _respell(parts: Sequence[Column], absent: list[np.ndarray], exact: bool) -> list[pd.Series]:
    coded = [
        pc.if_else(pa.array(gone, pa.bool_()), None, part.text).dictionary_encode()
        for part, gone in zip(parts, absent, strict=True)
    ]
    if len(coded[0].dictionary) > _MOST_SPELLINGS:
        return [_series(cells.dictionary_decode()) for cells in coded]
    spelling = _usual_spellings(parts[0], coded[0], exact)
    known = set(spelling.values())
    counts = Counter(map(loose_key, known))
    loose = {key: word for word in known if counts[key := loose_key(word)] == 1}

    series = []
    for part, cells in zip(parts, coded, strict=True):
        words = cells.dictionary.to_pylist()
        new = [spelling.get(word) or loose.get(loose_key(word), word) for word in words]
        changed = [(old, word) for old, word in zip(words, new, strict=True) if old != word]
        if changed:
            row = pc.index(part.text, changed[0][0]).as_py()
            more = f", and likewise {len(changed) - 1:,} more" if len(changed) > 1 else ""
            way_out = f" To keep them apart, use --categorical {part.name!r}."
            part.source.warnings.append(
                f"{part.cite(row)} is read as {changed[0][1]!r}{more}." + (way_out if part is parts[0] else "")
            )
        series.append(_series(text_array(new).take(cells.indices)))
    return series


def _usual_spellings(column: Column, cells: pa.DictionaryArray, exact: bool) -> dict[str, str]:
    """Each spelling, mapped to the commonest one of the same word."""
    words = cells.dictionary.to_pylist()
    if exact:
        return {word: word for word in words}
    counts = np.bincount(cells.indices.drop_null().to_numpy(), minlength=len(words))
    if codes := _codes_by_case(words):
        column.source.warnings.append(
            f"{column.source.name}: {quoted(codes)} in column {column.name!r} are read as different values."
        )
    keys = [_close_key(word, keep_case=bool(codes)) for word in words]
    usual: dict[str, str] = {}
    for index in np.argsort(-counts, kind="stable"):
        usual.setdefault(keys[index], words[index])
    return {word: usual[key] for word, key in zip(words, keys, strict=True)}


def _series(cells: pa.Array) -> pd.Series:
    return cells.to_pandas()
