"""Read `.npy` files, including arrays of objects, without letting a file run code.

NumPy stores an object array as a pickle, and a pickle may call any function that it names. Here
the few names that such an array needs resolve to inert records, and every other name is refused.
NumPy's own `__setstate__` methods are never reached: they trust their arguments, and a crafted
dtype can make them treat the file's bytes as pointers.
"""

import io
import math
import pickle
import re
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from somtab.errors import InputError

_PLAIN_DTYPE = re.compile(r"[biufUS]\d+")
_PLAIN_VALUES = (str, bytes, int, float, bool, type(None))


class _Record:
    """What the pickle asked to call a constructor with, and the state that it then gave."""

    arguments: tuple[Any, ...] = ()
    state: Any = None

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state


class _Array(_Record):
    """Stands for an array."""


class _Dtype(_Record):
    """Stands for a dtype."""


class _Scalar(_Record):
    """Stands for a NumPy scalar, such as `np.str_`, inside an object array."""


_RECORDS = {
    ("numpy", "ndarray"): _Array,
    ("numpy", "dtype"): _Dtype,
    ("numpy.core.multiarray", "_reconstruct"): _Array,
    ("numpy._core.multiarray", "_reconstruct"): _Array,
    ("numpy.core.multiarray", "scalar"): _Scalar,
    ("numpy._core.multiarray", "scalar"): _Scalar,
}


class _InertUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _RECORDS:
            raise pickle.UnpicklingError(f"it asks to run {module}.{name}")
        record = _RECORDS[module, name]
        # A fresh function, because a pickle can set attributes on whatever it is handed.
        return lambda *arguments: record(*arguments)


def read_npy(path: Path) -> np.ndarray:
    """Read an array of numbers, text, or objects that are themselves numbers, text or None."""
    stream = io.BytesIO(path.read_bytes())
    try:
        if _holds_objects(stream):
            return _object_array(_InertUnpickler(stream).load())
        stream.seek(0)
        return np.load(stream, allow_pickle=False)
    except Exception as error:  # A damaged pickle can raise nearly any kind of exception.
        raise InputError(
            f"{path} is not an array of plain numbers and text: {error}. "
            "Fetch the file again, or save it with a numeric or string dtype."
        ) from error


def _holds_objects(stream: BinaryIO) -> bool:
    layout = np.lib.format
    first_version = layout.read_magic(stream) == (1, 0)
    read_header = layout.read_array_header_1_0 if first_version else layout.read_array_header_2_0
    return bool(read_header(stream)[2].hasobject)


def _object_array(record: Any) -> np.ndarray:
    if not isinstance(record, _Array):
        raise ValueError("it holds something other than an array")
    _version, shape, _dtype, _fortran_order, values = record.state
    if not isinstance(values, list) or len(values) != math.prod(shape):
        raise ValueError("its values do not fill its shape")
    # The values are listed in row-major order whatever the array's layout in memory was.
    return np.array([_plain(value) for value in values], dtype=object).reshape(shape)


def _plain(value: Any) -> Any:
    if isinstance(value, _PLAIN_VALUES):
        return value
    if not isinstance(value, _Scalar):
        raise ValueError(f"it holds a {type(value).__name__}")
    dtype, data = value.arguments
    code, byte_order = dtype.arguments[0], dtype.state[1]
    if not _PLAIN_DTYPE.fullmatch(code):
        raise ValueError(f"it holds a scalar of type {code}")
    if code in ("U0", "S0"):
        return ""
    return np.frombuffer(data, np.dtype(code).newbyteorder(byte_order), count=1)[0].item()
