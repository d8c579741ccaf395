"""Parquet to columns, which keep their stored types."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from somtab.errors import InputError
from somtab.tables.files.grid import RawTable
from somtab.tables.parse.column import Provenance, RawColumn
from somtab.tables.parse.text import TEXT, text_array, tidy

_PER_SECOND = {"s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}


def read_parquet(data: bytes, source: Provenance) -> RawTable:
    """The file's columns, without the unnamed index that pandas stores."""
    source.unit = "row"
    source.form.append("Parquet")
    try:
        table = pq.ParquetFile(pa.BufferReader(data)).read()
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{source.name} is damaged or cut short ({str(error).rstrip('.')}). Copy it again.") from None
    lines = np.arange(1, table.num_rows + 1)
    names = tidy(text_array(table.column_names)).to_pylist()
    columns = [
        _column(name, source, lines, cells)
        for name, cells in zip(names, table.columns, strict=True)
        if not name.startswith("__index_level_")
    ]
    # Arrow restores categories of text only; those of numbers are known from pandas' own notes.
    notes = (table.schema.pandas_metadata or {}).get("columns", [])
    ordered = {
        n.get("name"): (n.get("metadata") or {}).get("ordered") for n in notes if n.get("pandas_type") == "categorical"
    }
    for position, column in enumerate(columns):
        if column.name in ordered and column.declared != "category":
            levels = column.cells.unique().drop_null().sort().cast(TEXT) if ordered[column.name] else None
            columns[position] = _as_categories(column, levels)
    return RawTable(source, columns, lines)


def _as_categories(column: RawColumn, levels: pa.Array | None) -> RawColumn:
    order = None if levels is None else levels.to_pylist()
    return RawColumn(column.name, column.source, column.lines, column.text, declared="category", order=order)


def _column(name: str, source: Provenance, lines: np.ndarray, chunks: pa.ChunkedArray) -> RawColumn:
    kind, types = chunks.type, pa.types
    if types.is_dictionary(kind):
        levels = pa.chunked_array([chunk.dictionary for chunk in chunks.chunks], kind.value_type)
        order = _column(name, source, lines, levels).text.unique() if kind.ordered else None
        return _as_categories(_column(name, source, lines, chunks.cast(kind.value_type)), order)
    cells = chunks.combine_chunks()
    if types.is_duration(kind):
        cells = pc.divide(_floats(cells.cast(pa.int64())), _PER_SECOND[kind.unit])
    if types.is_floating(cells.type) or types.is_integer(kind) or types.is_decimal(kind):
        stored = _floats(cells).to_numpy(zero_copy_only=False)
        if types.is_floating(cells.type):
            cells = pc.if_else(np.isnan(stored), None, _floats(cells) if kind == "halffloat" else cells)
        return RawColumn(name, source, lines, cells, stored, "number")
    if types.is_timestamp(kind) or types.is_date(kind):
        moments = cells if types.is_timestamp(kind) else cells.cast(pa.timestamp("ms"))
        ticks = _floats(moments.cast(pa.int64())).to_numpy(zero_copy_only=False)
        return RawColumn(name, source, lines, cells, ticks / _PER_SECOND[moments.type.unit], "date")
    if types.is_boolean(kind):
        return RawColumn(name, source, lines, tidy(pc.if_else(cells, "True", "False")))
    try:
        return RawColumn(name, source, lines, tidy(cells.cast(TEXT)))
    except (pa.ArrowNotImplementedError, pa.ArrowInvalid):
        source.warnings.append(f"{source.name}: column {name!r} holds {kind}; took it as empty.")
        return RawColumn(name, source, lines, tidy(pa.nulls(len(cells), TEXT)))


def _floats(cells: pa.Array) -> pa.Array:
    if pa.types.is_decimal(cells.type):  # by way of text, which rounds correctly
        cells = cells.cast(TEXT)
    return cells.cast(pa.float64(), safe=False)
