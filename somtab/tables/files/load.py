"""A path to a raw table. The content decides the format, whatever the file's name."""

import bz2
import gzip
import lzma
import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from somtab.errors import InputError
from somtab.tables.files.arff import is_arff, read_arff
from somtab.tables.files.delimited import split_text
from somtab.tables.files.encoding import decode, foreign_words
from somtab.tables.files.grid import RawTable
from somtab.tables.files.layout import lay_out
from somtab.tables.files.parquet import read_parquet
from somtab.tables.files.workbook import read_sheet
from somtab.tables.parse.column import Provenance
from somtab.tables.parse.options import ReadOptions
from somtab.tables.parse.text import TEXT

_COMPRESSED = {rb"\x1f\x8b": gzip.decompress, rb"BZh\d1AY": bz2.decompress, rb"\xfd7zXZ": lzma.decompress}
_WORKBOOK = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_KNOWN_ROWS = 2_000


def load(path: str | Path, options: ReadOptions, names: Sequence[str] = (), like: RawTable | None = None) -> RawTable:
    """Read one file. `names` are expected in its header; `like` is the table that it goes with."""
    source = Provenance(str(path))
    data = _read_bytes(path)
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:4096]):
        return read_parquet(data, source)
    if like is not None and like.named:
        names = [column.name for column in like.columns]
    if data.startswith(_WORKBOOK):
        sheet = options.sheets[-1 if like else 0] if options.sheets else None
        grid = read_sheet(data, source, sheet, names)
    else:
        known = foreign_words(" ".join(names)) | _words(like) if not data.isascii() else set()
        text = decode(data, source, options.encoding, known)
        if is_arff(text):
            return read_arff(text, source)
        single = (like.source.delimiter or ",") if like is not None and len(like.columns) == 2 else None
        grid = split_text(text, source, options.separator, single)
    return lay_out(grid, options.header, names, like)


def _read_bytes(path: str | Path) -> bytes:
    if "://" in str(path):
        raise InputError(f"{path} is not a local file. Download it first.")
    try:
        data = Path(path).expanduser().read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path} does not exist.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    for magic, decompress in _COMPRESSED.items():
        if re.match(magic, data):
            try:
                return decompress(data)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise InputError(f"{path} is damaged or cut short ({error}). Copy it again.") from None
    return data


def _words(table: RawTable | None) -> set[str]:
    columns = [column.cells for column in table.columns] if table else []
    cells = (c[:_KNOWN_ROWS].unique().to_pylist() for c in columns if c.type == TEXT)
    return foreign_words(" ".join(cell for some in cells for cell in some if not cell.isascii()))
