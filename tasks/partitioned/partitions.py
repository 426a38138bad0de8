"""Cutting Parquet files into partitions by their footers, and reading one."""

import math
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from itertools import accumulate, pairwise
from pathlib import Path

import pyarrow as pa
from pyarrow.parquet import FileMetaData

from cspi.cells.frames import exact_values, to_series
from cspi.errors import InputError
from cspi.tasks.tables.arrow import open_parquet
from cspi.tasks.tables.content import refusing_damage
from cspi.tasks.tables.folders import (
    Files,
    Keys,
    file_column,
    group_sizes,
    open_files,
    open_folder,
    padded_keys,
    plain_type,
)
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
        keys: The columns that its folders' names give, such as `day=2024-01-31`.
        stamp: Its size and time of change, to notice a file that is rewritten under a review.
    """

    path: str
    name: str
    start: int
    stop: int
    keys: Keys
    stamp: tuple[int, int]


def is_parquet(source: Source) -> bool:
    """Whether the source is a folder or Parquet files, which alone can be cut into partitions."""
    if source.query:
        return False
    paths = matching_paths(str(source.data))
    return all(path.is_dir() or _starts_as_parquet(path) for path in paths)


def find_files(source: Source) -> Files:
    """Read the footers of the source's files."""
    paths = [path.absolute() for path in matching_paths(str(source.data))]
    with _reading(source.description):
        if paths[0].is_dir():
            return open_folder(paths[0])
        return open_files(paths, Path(os.path.commonpath([path.parent for path in paths])))


def most_rows(names: Sequence[str]) -> int:
    """How many rows of these columns a partition may have."""
    return min(PARTITION_ROWS, PARTITION_CELLS // len(names))


def cut(files: Files, names: Sequence[str], *, whole_files: bool) -> list[Partition]:
    """Cut the files into partitions, by their sizes and the columns read but not by the workers."""
    files.require(names)
    partitions = []
    for file in files.members:
        header = Header(file.schema.names)
        if not files.is_folder and (absent := [n for n in names if n not in header.names]):
            raise InputError(f"{file.name} has no column {quote(absent[0])}. {header.describe()}")
        sizes, stamp = group_sizes(file.footer), _stamp(file.path)
        most = max(sum(sizes), 1) if whole_files else most_rows(names)
        partitions += [
            Partition(file.path, file.name, start, stop, file.keys, stamp)
            for start, stop in pairwise(_edges(sizes, most))
        ]
    return partitions


def read_partition(partition: Partition, schema: pa.Schema, ids: Sequence[str]) -> Part:
    """Read the schema's columns, one at a time. Those in `ids` keep every digit."""
    if _stamp(partition.path) != partition.stamp:
        raise InputError(f"{partition.path} changed during the review. Review a finished copy.")
    rows, padded = partition.stop - partition.start, padded_keys(schema, ids)
    with _reading(partition.path), open_parquet(partition.path) as file:
        groups, skipped = _row_groups(file.metadata, partition)
        columns = {}
        for field in schema:
            name, stored = field.name, None
            if name in file.schema_arrow.names:
                table = file.read_row_groups(groups, [name], use_threads=False)
                stored = table.column(name).slice(skipped, rows)
            # Each file has a dictionary of its own, so categories are settled later, for them all.
            plain = field.with_type(pa.string() if name in padded else plain_type(field.type))
            column = file_column(plain, stored, partition.keys, rows, partition.name)
            columns[name] = to_series(exact_values(column, name in ids))
    pa.default_memory_pool().release_unused()
    return Part(columns, stacked([partition.name], [numbered(rows, partition.start + 1)]))


def stored_order(partition: Partition, name: str) -> tuple[str, ...]:
    """The categories that the partition's file lists for a column, from the lowest up."""
    with _reading(partition.path), open_parquet(partition.path) as file:
        if name not in file.schema_arrow.names:
            return ()
        column = file.read_row_groups(_row_groups(file.metadata, partition)[0], [name]).column(name)
    return tuple(map(str, to_series(column).cat.categories))


def _edges(sizes: Sequence[int], most: int) -> list[int]:
    """Where to cut a file: row groups are joined up to `most` rows, and larger ones are split."""
    edges = [0]
    for start, stop in pairwise(accumulate(sizes, initial=0)):
        if stop - edges[-1] > most:
            pieces = math.ceil((stop - start) / most)
            edges += [start + (stop - start) * piece // pieces for piece in range(pieces)]
    return sorted({*edges, sum(sizes)})


def _row_groups(footer: FileMetaData, partition: Partition) -> tuple[list[int], int]:
    """The row groups that hold a partition, and how many of their rows come before it."""
    starts = {
        at: start
        for at, (start, stop) in enumerate(pairwise(accumulate(group_sizes(footer), initial=0)))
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


def _reading(place: str) -> AbstractContextManager[None]:
    return refusing_damage(f"{place} cannot be read as Parquet")
