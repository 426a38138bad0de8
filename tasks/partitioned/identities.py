"""Ids that must not come twice. Regrouped by their hash, equal ids meet on one worker."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cspi.data.columns import Columns
from cspi.data.labels import parse_ids
from cspi.data.origin import Origin
from cspi.health import Finding, units
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.parts import outline
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.partitioned.suite import merged_messages
from cspi.tasks.partitioned.survey import Profile
from cspi.tasks.partitioned.workers import Workers
from cspi.text import quote


def first_units(profiles: Sequence[Profile]) -> list[int]:
    """How many rows, or clusters, come before each partition."""
    return [0, *np.cumsum([profile.units for profile in profiles[:-1]], dtype=int).tolist()]


def parted_clusters(workers: Workers, data: Dataset, profiles: Sequence[Profile]) -> list[str]:
    """Sums add only across partitions that share no cluster, so any that is shared is refused."""
    column = data.config.columns.cluster
    if column is None:
        return []
    groups = math.ceil(sum(profile.units for profile in profiles) / data.group_rows)
    job = partial(_cluster_ids, data.reader.narrowed(), groups)
    pieces = workers.regroup(workers.submit_each(job, data.partitions), groups)
    found = [parted for parted in workers.run_each("groups of ids", _parted, pieces) if parted]
    if not found:
        return []
    return [
        f"The cluster {quote(column)} has {sum(count for count, _ in found):,} values that are in "
        f"more than one file, such as {found[0][1]}. A partitioned review needs each cluster whole "
        "in one file. Rewrite the data partitioned by a hash of the cluster, or review it without "
        "--scheduler."
    ]


def repeated_ids(workers: Workers, data: Dataset, profiles: Sequence[Profile]) -> Finding | None:
    columns = data.config.columns
    if columns.unit_id is None:
        return None
    groups = math.ceil(sum(profile.rows.sum() for profile in profiles) / data.group_rows)
    job = partial(_unit_ids, data.reader.narrowed(unit_id=True), groups)
    held = workers.submit_each(job, data.partitions, first_units(profiles))
    pieces = workers.regroup(held, groups)
    del held
    check = partial(_repeats, columns, [partition.name for partition in data.partitions])
    findings = list(filter(None, workers.run_each("groups of ids", check, pieces)))
    faults = [finding for finding in findings if finding.status != "pass"]
    if not faults:
        return max(findings, key=lambda finding: "only inside" in finding.message)
    (message,) = merged_messages(finding.message for finding in faults)
    stops = any(finding.status == "stop" for finding in faults)
    return Finding(faults[0].check, "stop" if stops else "warning", message)


def _cluster_ids(reader: Reader, groups: int, partition: Partition) -> list[pd.DataFrame]:
    parsed = reader.parse(reader.cells.read(partition, reader.columns.needed))
    ids = parse_ids(parsed.frame[str(reader.columns.cluster)].drop_duplicates())
    return _by_hash(pd.DataFrame({"id": ids.array, "file": partition.name}), groups)


def _parted(pieces: list[pd.DataFrame]) -> tuple[int, str] | None:
    table = pd.concat(pieces)
    shared = table[table["id"].duplicated(keep=False)]
    if shared.empty:
        return None
    example = shared["id"].iloc[0]
    first, second = shared["file"][shared["id"] == example].head(2)
    return shared["id"].nunique(), f"{quote(example)} in {first} and {second}"


def _unit_ids(reader: Reader, groups: int, partition: Partition, first: int) -> list[pd.DataFrame]:
    experiment = reader.experiment(partition)
    origin = experiment.origin
    table = pd.DataFrame({"id": parse_ids(pd.Series(origin.unit_ids)), "row": origin.row_numbers})
    if experiment.cluster is not None:
        table["cluster"] = first + experiment.cluster
    return _by_hash(table, groups)


def _repeats(columns: Columns, files: list[str], pieces: list[pd.DataFrame]) -> Finding | None:
    table = pd.concat(pieces, ignore_index=True)
    file: Any = pd.Categorical(files).repeat([len(piece) for piece in pieces])
    origin = Origin(columns.roles, table["row"].to_numpy(), files=file, unit_ids=table["id"])
    cluster = table["cluster"].to_numpy() if "cluster" in table else None
    return units.repeated_ids(outline(columns, len(table), origin, cluster=cluster))


def _by_hash(table: pd.DataFrame, groups: int) -> list[pd.DataFrame]:
    group = pd.util.hash_pandas_object(table["id"], index=False, categorize=False) % groups
    rows: Any = table.groupby(group.to_numpy()).indices
    return [table.take(rows.get(at, [])).reset_index(drop=True) for at in range(groups)]
