"""Knowing a table again by its content, so that nobody scores a model on a table that it was trained on."""

import hashlib

import numpy as np
import pandas as pd

TRAINED_ON = "trained_on"
"""The field of a model's metadata that lists its real tables, each as {"name": ..., "checksum": ...}."""


def table_checksum(X: pd.DataFrame | np.ndarray) -> str:
    """Hash the feature columns of a table, whatever their names, their order and the order of the rows.

    Numbers count to single precision, and text that spells a number counts as that number, so a table keeps its
    checksum from one file format to another.
    """
    digests = sorted(_column_digest(column) for _, column in pd.DataFrame(X).items())
    return hashlib.sha256(b"".join(digests)).hexdigest()[:32]


def _column_digest(column: pd.Series) -> bytes:
    present = column.dropna()
    present = present if present.dtype.kind in "biuf" else present.astype(object)
    numbers = pd.to_numeric(present, errors="coerce")
    if numbers.count() == len(present):
        with np.errstate(over="ignore"):
            content = np.sort(numbers.to_numpy(dtype="<f4") + np.float32(0)).tobytes()  # The sum turns -0 into 0.
    else:
        content = "\0".join(sorted(map(str, present))).encode(errors="replace")
    return hashlib.sha256(f"{len(column)}:".encode() + content).digest()
