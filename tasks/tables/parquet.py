"""Parquet files and folders, read a column at a time so that no second copy is ever held."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from cspi.arrays import widened
from cspi.errors import InputError
from cspi.tasks.tables.content import Content
from cspi.tasks.tables.request import Part, Request, numbered, stacked


def read_parquet(content: Content, request: Request) -> Part:
    request.source.require_fit("Parquet")
    on_disk = isinstance(content.data, Path) and content.compression is None
    with pyarrow.parquet.ParquetFile(
        content.data if on_disk else pa.py_buffer(content.read())
    ) as file:
        columns = _columns(file.schema_arrow.names, request, lambda name: file.read([name]))
        return Part(columns, numbered(file.metadata.num_rows))


def read_parquet_folder(folder: Path, request: Request) -> Part:
    """Folder names such as `day=2024-01-31` are columns too."""
    request.source.require_fit("Parquet")
    dataset = pyarrow.dataset.dataset(folder, format="parquet", partitioning="hive")
    files = list(dataset.get_fragments())
    if not files:
        raise InputError("The folder holds no Parquet files.")
    schemas = [dataset.schema, *(file.physical_schema for file in files)]
    schema = pa.unify_schemas(schemas, promote_options="permissive")
    dataset = pyarrow.dataset.dataset(folder, schema, format="parquet", partitioning="hive")
    columns = _columns(schema.names, request, lambda name: dataset.to_table([name]))
    names = [Path(file.path).relative_to(folder).as_posix() for file in files]
    sizes = [file.count_rows() for file in files]
    for name, values in columns.items():
        single = [_is_single(file.physical_schema, name) for file in files]
        if any(single) and values.dtype == np.float64:  # Arrow has widened those files exactly.
            columns[name] = values.mask(np.repeat(single, sizes), widened(values.astype("float32")))
    return Part(columns, stacked(names, [numbered(size) for size in sizes]))


def _is_single(schema: pa.Schema, name: str) -> bool:
    return name in schema.names and bool(pa.types.is_float32(schema.field(name).type))


def to_series(column: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_floating(column.type) or (
        pa.types.is_integer(column.type) and not column.null_count
    ):
        chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in column.chunks]
        return pd.Series(np.concatenate(chunks) if chunks else np.empty(0), copy=False)
    series: pd.Series = column.to_pandas(date_as_object=False)
    return series


def _columns(
    header: Sequence[str], request: Request, read: Callable[[str], pa.Table]
) -> dict[str, pd.Series]:
    columns = {}
    for name in request.positions(list(header)):
        columns[name] = to_series(exact_values(read(name).column(name), request.keeps_text(name)))
    pa.default_memory_pool().release_unused()
    return columns


def exact_values(column: pa.ChunkedArray, is_id: bool) -> pa.ChunkedArray:
    """Decimals, and integers with gaps, become floats unless they are ids and would lose digits."""
    if pa.types.is_decimal(column.type):
        return column.cast(pa.string()) if is_id else column.cast(pa.string()).cast(pa.float64())
    if is_id and pa.types.is_integer(column.type) and column.null_count:
        return column.cast(pa.string())
    return column
