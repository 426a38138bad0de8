"""Reading one Parquet or Feather file, and turning Arrow's columns into pandas'."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.ipc
import pyarrow.parquet

from cspi.tasks.tables.content import Content
from cspi.tasks.tables.request import Part, Request, numbered


def read_parquet(content: Content, request: Request) -> Part:
    """Read a Parquet file a column at a time, so that no second copy of it is held."""
    request.source.require_fit("Parquet")
    with content.seekable() as raw, open_parquet(raw) as file:
        columns = picked_columns(file.schema_arrow.names, request, lambda n: file.read([n])[n])
        return Part(columns, numbered(file.metadata.num_rows))


def read_feather(content: Content, request: Request) -> Part:
    """Read an Arrow IPC file, which is Feather's version 2, a column at a time."""
    request.source.require_fit("Feather")
    with content.seekable() as file:
        if content.head(4) == b"FEA1":  # Version 1 has no schema that can be read alone.
            table = pyarrow.feather.read_table(file)
            return _part(
                picked_columns(table.column_names, request, lambda n: _validated(table[n]))
            )
        header = pyarrow.ipc.open_file(file).schema.names

        def read(name: str) -> pa.ChunkedArray:
            only = pyarrow.ipc.IpcReadOptions(included_fields=[header.index(name)])
            return _validated(pyarrow.ipc.open_file(file, options=only).read_all()[name])

        return _part(picked_columns(header, request, read))


def read_arrow_stream(content: Content, request: Request) -> Part:
    """Read Arrow's IPC streaming format."""
    request.source.require_fit("an Arrow stream")
    with content.open() as stream:
        header = pyarrow.ipc.open_stream(stream).schema.names
    only = pyarrow.ipc.IpcReadOptions(included_fields=[*request.positions(header).values()])
    with content.open() as stream:
        table = pyarrow.ipc.open_stream(stream, options=only).read_all()
    return _part(picked_columns(header, request, lambda name: _validated(table[name])))


def open_parquet(
    file: str | Path | pa.NativeFile, footer: pyarrow.parquet.FileMetaData | None = None
) -> pyarrow.parquet.ParquetFile:
    """Open a Parquet file, with the INT96 times of Spark and Hive in microseconds.

    In Arrow's default of nanoseconds, a date after 2262 wraps round: 9999-12-31 becomes 1816.
    """
    return pyarrow.parquet.ParquetFile(file, metadata=footer, coerce_int96_timestamp_unit="us")


def picked_columns(
    header: Sequence[str], request: Request, read: Callable[[str], pa.ChunkedArray]
) -> dict[str, pd.Series]:
    """The columns that the request picks from the header, each converted as soon as it is read."""
    columns = {}
    for name in request.positions(list(header)):
        columns[name] = to_series(exact_values(read(name), request.keeps_text(name)))
    pa.default_memory_pool().release_unused()
    return columns


def to_series(column: pa.ChunkedArray) -> pd.Series:
    """A column as a Series. Numbers are copied out, so that Arrow's memory can be freed."""
    if pa.types.is_floating(column.type) or (
        pa.types.is_integer(column.type) and not column.null_count
    ):
        chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in column.chunks]
        return pd.Series(np.concatenate(chunks) if chunks else np.empty(0), copy=False)
    series: pd.Series = column.to_pandas(date_as_object=False)
    return series


def exact_values(column: pa.ChunkedArray, is_id: bool) -> pa.ChunkedArray:
    """Turn decimals into floats. Ids that pandas would round to floats become text instead."""
    if pa.types.is_decimal(column.type):
        return column.cast(pa.string()) if is_id else column.cast(pa.string()).cast(pa.float64())
    if is_id and pa.types.is_integer(column.type) and column.null_count:
        return column.cast(pa.string())
    return column


def _validated(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Check an IPC column, whose offsets Arrow would otherwise follow wherever they point."""
    column.validate(full=True)
    return column


def _part(columns: dict[str, pd.Series]) -> Part:
    return Part(columns, numbered(max(map(len, columns.values()), default=0)))
