"""Operations on whole arrays of text cells."""

import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

TEXT = pa.large_string()

UNKNOWN = frozenset({"", "?"})
"""Missing wherever it stands, even among labels."""
MISSING = UNKNOWN | {
    *("na", "n/a", "nan", "-nan", "nat", "null", "<na>", "\\n"),
    *("#n/a", "#na", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!"),
}
"""Missing in any feature, in lower case."""
MISSING_NUMBER = MISSING | {
    *("none", "nil", "missing", "unknown", "n.a.", "n.d.", "#nv"),
    *(".", "..", "...", "-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"),
}
"""Missing among numbers and dates. Among words, these can be categories."""

_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f]")
_ODD_SPACE = re.compile("[\u00a0\u2007\u2009\u202f]")


def text_array(values: Iterable[str]) -> pa.Array:
    """An Arrow array of the strings."""
    return pa.array(list(values), TEXT)


def to_mask(flags: pa.Array) -> np.ndarray:
    """Arrow booleans as a NumPy mask."""
    return flags.to_numpy(zero_copy_only=False)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells match the whole RE2 pattern."""
    return to_mask(pc.match_substring_regex(cells, f"^(?:{pattern})$"))


def among(cells: pa.Array, words: Iterable[str]) -> np.ndarray:
    """Which cells are one of the lower-case words, in any letter case."""
    return to_mask(pc.is_in(pc.ascii_lower(cells), text_array(words)))


def rewrite_non_ascii(cells: pa.Array, rewrite: Callable[[str], str]) -> pa.Array:
    """Apply a Python function once to each distinct cell that is not plain ASCII."""
    odd = pc.invert(pc.string_is_ascii(cells))
    if not pc.any(odd).as_py():
        return cells
    coded = cells.filter(odd).dictionary_encode()
    rewritten = text_array(map(rewrite, coded.dictionary.to_pylist()))
    return pc.replace_with_mask(cells, odd, rewritten.take(coded.indices))


def tidy(cells: pa.Array) -> pa.Array:
    """Remove the differences that nobody sees: padding, odd spaces, decomposed accents."""
    cells = rewrite_non_ascii(cells.cast(TEXT).fill_null(""), _tidy_one)
    return pc.ascii_trim(cells, " \t\r\n\x0b\x0c\x00")


def _tidy_one(cell: str) -> str:
    return unicodedata.normalize("NFC", _ODD_SPACE.sub(" ", _INVISIBLE.sub("", cell))).strip()


def fold(text: str) -> str:
    """The text without letter case, character width or repeated blanks."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())


def name_key(name: str) -> str:
    """What `Sepal Length`, `sepal_length` and `sepalLength` have in common."""
    return re.sub(r"(?<=[^\W_])[\s_.-]+(?=[^\W\d_])|[\s_]+", "", fold(name))


def quoted(values: Iterable[object], limit: int = 5) -> str:
    """The first few values in quotes, for a message."""
    values = list(values)
    shown = ", ".join(repr(v[:57] + "..." if isinstance(v, str) and len(v) > 60 else v) for v in values[:limit])
    return shown + (f" and {len(values) - limit:,} more" if len(values) > limit else "")


def count(number: int, noun: str, plural: str = "s") -> str:
    """A number with its noun, as in `1 row` and `2,000 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else plural}"
