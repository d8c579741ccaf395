import os
import pickle

import numpy as np
import pytest

from somtab.errors import InputError
from somtab.evaluation.data.npy import read_npy

MIXED = [["a", np.str_("é"), np.str_(""), None], [1, np.int64(2), np.float32(0.5), np.True_]]


def write_pickle(path, payload):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|O", "fortran_order": False, "shape": (1,)})
        file.write(payload)
    return path


@pytest.mark.parametrize(
    "array",
    [
        np.arange(6.0).reshape(2, 3),
        np.array([["a", "bc"]]),
        np.array(MIXED, dtype=object),
        np.asfortranarray(np.array(MIXED, dtype=object)),
        np.empty((0, 3), dtype=object),
    ],
)
def test_arrays_come_back_as_saved(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    read = read_npy(tmp_path / "a.npy")
    assert (read.dtype, read.shape, read.tolist()) == (array.dtype, array.shape, array.tolist())


def test_an_array_saved_by_numpy_1_is_read(tmp_path):
    payload = pickle.dumps(np.array(["x"], dtype=object), protocol=3).replace(b"numpy._core", b"numpy.core")
    assert read_npy(write_pickle(tmp_path / "a.npy", payload)).tolist() == ["x"]


@pytest.mark.parametrize("function", [os.mkdir, np.save])
def test_a_file_cannot_run_code(tmp_path, function):
    marker = tmp_path / "marker.npy"

    class Call:
        def __reduce__(self):
            return function, (str(marker), 0o700)

    np.save(tmp_path / "a.npy", np.array([Call()], dtype=object))
    with pytest.raises(InputError, match=f"asks to run .*{function.__name__}"):
        read_npy(tmp_path / "a.npy")
    assert not marker.exists()
    np.load(tmp_path / "a.npy", allow_pickle=True)
    assert marker.exists()  # So the file really would have run.


@pytest.mark.parametrize(
    "payload",
    [
        b"",
        pickle.dumps(["not", "an", "array"]),
        pickle.dumps(np.array([{"a": 1}], dtype=object)),
        pickle.dumps(np.array([np.datetime64("2020-01-01"), "x"], dtype=object)),
        pickle.dumps(np.array(["cut", "short"], dtype=object))[:-8],
    ],
)
def test_other_content_is_refused_by_name(tmp_path, payload):
    with pytest.raises(InputError, match=r"odd\.npy is not an array of plain"):
        read_npy(write_pickle(tmp_path / "odd.npy", payload))
