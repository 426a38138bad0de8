"""Cutting Parquet files into partitions by their footers, and reading one."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.dataset
import pyarrow.parquet

from cspi.arrays import widened
from cspi.errors import InputError
from cspi.tasks.tables.parquet import exact_values, to_series
from cspi.tasks.tables.paths import matching_paths
from cspi.tasks.tables.request import Part, numbered, stacked
from cspi.tasks.tables.source import Source
from cspi.text import Header, quote

# A record's hash is taken partition by partition, so changing either makes stored hashes stale.
PARTITION_CELLS = 4_000_000
PARTITION_ROWS = 500_000


@dataclass(frozen=True)
class Partition:
    """Rows `start` up to `stop` of one file.

    Attributes:
        name: The file's path inside the data set.
        constants: The columns that its folders' names give, such as `day=2024-01-31`.
        stamp: Its size and time of change, to notice a file that is rewritten under a review.
    """

    path: str
    name: str
    start: int
    stop: int
    constants: Mapping[str, Any]
    stamp: tuple[int, int]


@dataclass(frozen=True, eq=False)
class Files:
    """The files of a data set, in the order in which a review in memory stacks them."""

    schema: pa.Schema
    fragments: Mapping[str, Any]
    is_folder: bool


def is_parquet(source: Source) -> bool:
    if source.query:
        return False
    paths = matching_paths(str(source.data))
    return all(path.is_dir() or _starts_as_parquet(path) for path in paths)


def find_files(source: Source) -> Files:
    paths = [path.absolute() for path in matching_paths(str(source.data))]
    root = Path(os.path.commonpath([path if path.is_dir() else path.parent for path in paths]))
    is_folder = paths[0].is_dir()
    with _reading(source.description):
        if is_folder:
            dataset = pyarrow.dataset.dataset(root, format="parquet", partitioning="hive")
        else:
            dataset = pyarrow.dataset.dataset(paths, format="parquet")
        fragments = list(dataset.get_fragments())
        if not fragments:
            raise InputError(f"{source.description} holds no Parquet files.")
        schemas = [dataset.schema, *(fragment.physical_schema for fragment in fragments)]
        schema = pa.unify_schemas(schemas, promote_options="permissive").remove_metadata()
    by_name = {Path(f.path).relative_to(root).as_posix(): f for f in fragments}
    return Files(schema, by_name, is_folder)


def cut(files: Files, names: Sequence[str], *, whole_files: bool) -> list[Partition]:
    """The cuts depend on the files and the columns read, never on the cluster."""
    partitions = []
    for name, fragment in files.fragments.items():
        header = Header(fragment.physical_schema.names)
        if not files.is_folder and (absent := [n for n in names if n not in header.names]):
            raise InputError(f"{name} has no column {quote(absent[0])}. {header.describe()}")
        sizes = [group.num_rows for group in fragment.row_groups]
        most = (
            max(sum(sizes), 1)
            if whole_files
            else min(PARTITION_ROWS, PARTITION_CELLS // len(names))
        )
        constants = pyarrow.dataset.get_partition_keys(fragment.partition_expression)
        stamp = _stamp(fragment.path)
        partitions += [
            Partition(fragment.path, name, start, stop, constants, stamp)
            for start, stop in pairwise(_edges(sizes, most))
        ]
    return partitions


def read_partition(partition: Partition, schema: pa.Schema, ids: Sequence[str]) -> Part:
    """The schema's columns, one at a time. Those in `ids` never pass through floats."""
    if _stamp(partition.path) != partition.stamp:
        raise InputError(f"{partition.path} changed during the review. Review a finished copy.")
    rows = partition.stop - partition.start
    with _reading(partition.path), pyarrow.parquet.ParquetFile(partition.path) as file:
        groups, skipped = _row_groups(file, partition)
        columns = {}
        for field in schema:
            if field.name in file.schema_arrow.names:
                table = file.read_row_groups(groups, [field.name], use_threads=False)
                column = table.column(field.name).slice(skipped, rows)
            else:
                value = pa.scalar(partition.constants.get(field.name))
                column = pa.chunked_array([pa.repeat(value, rows)])
            kind = field.type.value_type if pa.types.is_dictionary(field.type) else field.type
            if column.type == pa.float32() and kind == pa.float64():
                column = pa.chunked_array([widened(column.to_numpy())])
            columns[field.name] = to_series(exact_values(column.cast(kind), field.name in ids))
    pa.default_memory_pool().release_unused()
    return Part(columns, stacked([partition.name], [numbered(rows, partition.start + 1)]))


def _edges(group_sizes: Sequence[int], most: int) -> list[int]:
    """Whole row groups are taken together up to `most` rows, and a larger one is cut evenly."""
    edges = [0]
    for start, stop in pairwise(accumulate(group_sizes, initial=0)):
        if stop - edges[-1] > most:
            pieces = math.ceil((stop - start) / most)
            edges += [start + (stop - start) * piece // pieces for piece in range(pieces)]
    return sorted({*edges, sum(group_sizes)})


def _row_groups(file: Any, partition: Partition) -> tuple[list[int], int]:
    """The row groups that hold a partition, and how many of their rows come before it."""
    sizes = (file.metadata.row_group(at).num_rows for at in range(file.num_row_groups))
    starts = {
        at: start
        for at, (start, stop) in enumerate(pairwise(accumulate(sizes, initial=0)))
        if start < partition.stop and stop > partition.start
    }
    return list(starts), partition.start - min(starts.values())


def _starts_as_parquet(path: Path) -> bool:
    with _reading(str(path)), path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _stamp(path: str) -> tuple[int, int]:
    try:
        status = Path(path).stat()
    except FileNotFoundError:
        raise InputError(
            f"A worker cannot find {path}. Every worker needs the data at the same path, and it "
            "must stay there until the review ends."
        ) from None
    return status.st_size, int(status.st_mtime)


@contextmanager
def _reading(place: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        if getattr(error, "errno", None) and not isinstance(error, PermissionError):
            raise  # a failing disk or network share is not bad data
        raise InputError(f"{place} cannot be read as Parquet: {error}") from None
