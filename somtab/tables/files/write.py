"""Predictions as CSV, and whether a path can take them."""

import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from somtab.errors import InputError
from somtab.tables.parse.text import TEXT, text_array

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_HARMLESS = re.compile(r"[+-](\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?|[+-]+")
_OTHER_FORMATS = {".parquet", ".xlsx", ".xls", ".ods", ".arff", ".json", ".tsv", ".gz", ".bz2", ".xz", ".zip"}


def predictions_csv(classes: Sequence[str], probabilities: np.ndarray) -> bytes:
    """`prediction`, then a column for each class, headed by its label."""
    labels = [_field(label) for label in classes]
    header = ["prediction", *("prediction (class)" if label == "prediction" else label for label in labels)]
    columns = [pa.array(column.astype(np.float32)).cast(TEXT) for column in probabilities.T]
    best = text_array(labels).take(probabilities.argmax(axis=1))
    rows = pc.binary_join_element_wise(best, *columns, pa.scalar(",", TEXT))
    return "\n".join([",".join(header), *rows.to_pylist(), ""]).encode()


def _field(label: str) -> str:
    """A label as a CSV field that a spreadsheet shows and does not run."""
    if label.startswith(_FORMULA_STARTS) and not _HARMLESS.fullmatch(label):
        label = "'" + label
    # Some spreadsheets split at a semicolon or a tab, which would start a new cell.
    return '"' + label.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', label) else label


def check_output(out: str, inputs: Sequence[str]) -> Path:
    """Refuse, before any work, a path that cannot be written or that is an input."""
    path = Path(out).expanduser()
    if "://" in out:
        raise InputError("--out takes a local file. Write there, or to standard output, and upload that.")
    try:
        if out.endswith("/") or path.is_dir():
            raise InputError(f"--out {out} is a folder. Name a file, such as {path / 'predictions.csv'}.")
        for name in inputs:
            if path.is_file() and Path(name).expanduser().exists() and path.samefile(Path(name).expanduser()):
                raise InputError(f"--out {out} would replace the input {name}. Choose another file.")
        if path.suffix.lower() in _OTHER_FORMATS:
            raise InputError(f"--out {out}: the output is CSV. Name it {path.with_suffix('.csv')}.")
        if path.is_file():
            path.open("ab").close()
        if path.is_file() or not path.exists():
            folder = next(parent for parent in path.resolve().parents if parent.exists())
            tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"--out {out} cannot be written: {error.strerror}. Choose another path.") from None
    return path
