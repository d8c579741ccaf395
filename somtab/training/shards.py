"""One Parquet file of a corpus: a row is a task, and a row group is a micro-batch.

A prior actor wants one micro-batch of a file that holds hundreds of megabytes, so it fetches the
footer once and then one byte range a micro-batch.
"""

import hashlib
import io
import itertools
import json
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from somtab.prior.task import Task
from somtab.storage.folder import Folder
from somtab.storage.manifest import DamagedError
from somtab.training.schedule import Address

_NUMBERS = ("task", "stage", "step", "slot", "rows", "features", "n_context")


def _schema(target: np.dtype[Any]) -> pa.Schema:
    arrays = [("X", pa.list_(pa.float32())), ("y", pa.list_(pa.from_numpy_dtype(target)))]
    return pa.schema(
        [*((name, pa.int64()) for name in _NUMBERS), *arrays, ("info", pa.string()), ("checksum", pa.string())]
    )


def task_row(number: int, address: Address, task: Task, recipe_fingerprint: str) -> dict[str, Any]:
    """The row that stores the task of that `number`."""
    values = (number, address.stage, address.step, address.slot, *task.X.shape, task.n_context)
    row: dict[str, Any] = {name: int(value) for name, value in zip(_NUMBERS, values, strict=True)}
    row |= {"X": task.X.ravel(), "y": task.y, "info": json.dumps(task.info)}
    return row | {"checksum": _checksum(row, recipe_fingerprint)}


def encode_shard(groups: Iterable[Sequence[dict[str, Any]]]) -> bytes:
    """A Parquet file with one row group for each group of rows. Only one group is held uncompressed."""
    sink = io.BytesIO()
    options = {"compression": "zstd", "use_dictionary": False, "write_statistics": ["task", "stage", "step"]}
    groups = iter(groups)
    first = next(groups)
    schema = _schema(first[0]["y"].dtype)
    with pq.ParquetWriter(sink, schema, **options) as writer:
        for rows in itertools.chain([first], groups):
            writer.write_table(pa.Table.from_pylist(list(rows), schema))
    return sink.getvalue()


class ShardReader:
    """Reads the row groups of one shard, and vouches for every task that it returns."""

    def __init__(self, folder: Folder, name: str, size: int, recipe_fingerprint: str) -> None:
        self._file = _RangedFile(folder, name, size)
        self._address = f"{folder}/{name}"
        self._fingerprint = recipe_fingerprint
        self._parquet: pq.ParquetFile | None = None

    def tasks(self, group: int, numbers: range) -> list[Task]:
        """The tasks of a row group, which must be those with these `numbers`."""
        try:
            rows = self._rows(group)
            sound = [row["task"] for row in rows] == list(numbers) and all(
                row["checksum"] == _checksum(row, self._fingerprint) for row in rows
            )
        except (pa.ArrowException, OSError, LookupError, TypeError, ValueError) as error:
            # Whatever pyarrow makes of arbitrary bytes. A storage failure is none of these.
            raise damaged_shard(self._address, "is missing or cannot be read") from error
        if not sound:
            raise damaged_shard(self._address, f"fails its checksum at task {numbers[0]}")
        return [
            Task(row["X"].reshape(row["rows"], row["features"]), row["y"], row["n_context"], json.loads(row["info"]))
            for row in rows
        ]

    def _rows(self, group: int) -> list[dict[str, Any]]:
        if self._parquet is None:
            self._parquet = pq.ParquetFile(self._file, pre_buffer=False)
        metadata = self._parquet.metadata.row_group(group)
        last = metadata.column(metadata.num_columns - 1)
        self._file.fetch(metadata.column(0).data_page_offset, last.data_page_offset + last.total_compressed_size)
        table = self._parquet.read_row_group(group, use_threads=False)
        rows = table.drop_columns(["X", "y"]).to_pylist()
        for row, X, y in zip(rows, table["X"], table["y"], strict=True):
            row["X"], row["y"] = np.asarray(X.values), np.asarray(y.values)
        return rows


def damaged_shard(address: str, problem: str) -> DamagedError:
    """The error for a shard that is not as it was written."""
    return DamagedError(
        f"the corpus is damaged: {address} {problem}. Delete that file if it is there, and repeat "
        "the `somtab generate` command, which makes only what is missing."
    )


def _checksum(row: dict[str, Any], recipe_fingerprint: str) -> str:
    """Covers the recipe too, so that a shard from another corpus does not pass."""
    digest = hashlib.sha256(json.dumps([recipe_fingerprint, *(row[name] for name in _NUMBERS), row["info"]]).encode())
    digest.update(np.ascontiguousarray(row["X"], dtype="<f4").data)
    digest.update(np.ascontiguousarray(row["y"], dtype="<f4" if row["y"].dtype.kind == "f" else "<i8").data)
    return digest.hexdigest()


class _RangedFile(io.RawIOBase):
    """A stored file as pyarrow wants it, which answers many small reads from one fetched range."""

    def __init__(self, folder: Folder, name: str, size: int) -> None:
        self._folder, self._name, self._size = folder, name, size
        self._position, self._start, self._fetched = 0, 0, b""

    def fetch(self, start: int, end: int) -> None:
        start = max(start, 0)
        length = max(min(end, self._size) - start, 0)
        self._start, self._fetched = start, self._folder.read_range(self._name, start, length)

    def read(self, size: int = -1) -> bytes:
        start, end = self._position, self._size if size < 0 else min(self._position + size, self._size)
        if start < self._start or end > self._start + len(self._fetched):
            self.fetch(start, end)
        data = self._fetched[start - self._start : end - self._start]
        self._position += len(data)
        return data

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True
