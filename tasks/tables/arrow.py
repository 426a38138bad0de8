"""Reading one Parquet or Feather file, and turning Arrow's columns into pandas'."""

import subprocess
import sys
from collections.abc import Callable, Sequence
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.ipc
import pyarrow.parquet

from cspi.cells.frames import exact_values, to_series
from cspi.errors import InputError
from cspi.tasks.tables.content import Content
from cspi.tasks.tables.request import Part, Request, numbered

_TO_FEATHER_2 = """
import sys, pyarrow, pyarrow.feather
table = pyarrow.feather.read_table(pyarrow.BufferReader(sys.stdin.buffer.read()))
table.validate(full=True)
pyarrow.feather.write_feather(table, sys.stdout.buffer)
"""


def read_parquet(content: Content, request: Request) -> Part:
    """Read a Parquet file a column at a time, so that no second copy of it is held."""
    request.source.require_fit("Parquet")
    with content.seekable() as raw, open_parquet(raw) as file:
        columns = picked_columns(file.schema_arrow.names, request, lambda n: file.read([n])[n])
        return Part(columns, numbered(file.metadata.num_rows))


def read_feather(content: Content, request: Request) -> Part:
    """Read an Arrow IPC file, which is Feather's version 2, a column at a time."""
    request.source.require_fit("Feather")
    if content.head(4) == b"FEA1":
        content = _from_feather_1(content)
    with content.seekable() as file:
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


def _from_feather_1(content: Content) -> Content:
    """Convert in another process: Arrow trusts such a file's offsets, and crashes on wrong ones."""
    command = [sys.executable, "-P", "-c", _TO_FEATHER_2]
    done = subprocess.run(command, input=content.read(), capture_output=True, check=False)
    if done.returncode:
        raise InputError(
            "The file is in Feather's old version 1, and Arrow cannot read it. Copy it again if it "
            "is damaged, or save the data as Parquet."
        )
    return Content(done.stdout)


def _validated(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Check an IPC column, whose offsets Arrow would otherwise follow wherever they point."""
    column.validate(full=True)
    return column


def _part(columns: dict[str, pd.Series]) -> Part:
    return Part(columns, numbered(max(map(len, columns.values()), default=0)))
