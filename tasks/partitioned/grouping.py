"""Bringing equal ids together, and noticing those that must not lie in several files."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cspi.arrays import Ints
from cspi.cells.labels import parse_groups, parse_ids
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.partitioned.workers import Workers

# How many ids are in several files, one of them, and two of its files.
Parted = tuple[int, str, list[str]]
_Ids = Callable[[Reader, pd.DataFrame], pd.Series]


def by_hash(ids: pd.Series, groups: int) -> list[Ints]:
    """The positions that go to each group. Equal ids meet in one, and blanks are spread evenly."""
    hashed = pd.util.hash_pandas_object(ids, index=False, categorize=False).to_numpy()
    group = np.where(ids.isna(), np.arange(len(ids), dtype=np.uint64), hashed) % groups
    rows: Any = ids.groupby(group).indices
    return [rows.get(at, np.arange(0)) for at in range(groups)]


def cluster_ids(reader: Reader, raw: pd.DataFrame) -> pd.Series:
    return reader.parse(raw).frame[str(reader.columns.cluster)]


def unit_ids(reader: Reader, raw: pd.DataFrame) -> pd.Series:
    """Those of dropped rows too, since one such row decides what becomes of its whole unit."""
    return parse_groups(raw[str(reader.columns.unit_id)])


def parted(workers: Workers, data: Dataset, ids: _Ids, about: int) -> Parted | None:
    """Find the ids that lie in several files, among `about` so many."""
    groups = data.groups(about)
    job = partial(_ids_by_group, data.reader.narrowed(), ids, groups)
    pieces = workers.regroup(workers.submit_each(job, data.partitions), groups)
    found = list(filter(None, workers.run_each("groups of ids", _parted, pieces)))
    return (sum(count for count, _, _ in found), *found[0][1:]) if found else None


def _ids_by_group(
    reader: Reader, ids: _Ids, groups: int, partition: Partition
) -> list[pd.DataFrame]:
    own = ids(reader, reader.stored.read(partition, reader.columns.needed))
    as_text = parse_ids(own.drop_duplicates()).dropna()
    table = pd.DataFrame({"id": as_text.array, "file": partition.name})
    return [table.take(rows) for rows in by_hash(table["id"], groups)]


def _parted(pieces: Sequence[pd.DataFrame]) -> Parted | None:
    table = pd.concat(pieces)
    shared = table[table["id"].duplicated(keep=False)]
    if shared.empty:
        return None
    example = shared["id"].iloc[0]
    return shared["id"].nunique(), example, shared["file"][shared["id"] == example].tolist()[:2]
