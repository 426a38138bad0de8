"""A partitioned data set, opened: its partitions, its columns and the meaning of its labels."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import pyarrow as pa

from cspi.errors import InputError
from cspi.expectations import load_suite, suite_columns
from cspi.expectations.user_suite import require_row_by_row
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_text
from cspi.tasks.partitioned import vocabulary
from cspi.tasks.partitioned.partitions import Partition, cut, find_files
from cspi.tasks.partitioned.reader import Reader, StoredColumns
from cspi.tasks.partitioned.workers import Workers
from cspi.text import Header

# Scores and ids are regrouped across partitions, into groups of about this many rows.
GROUP_ROWS = 600_000


@dataclass(frozen=True, eq=False)
class Dataset:
    """`config` names the columns as the files spell them, and `user_suite` is the suite's JSON."""

    config: Config
    partitions: list[Partition]
    reader: Reader
    user_suite: str | None
    notes: tuple[str, ...]
    group_rows: int


def open_dataset(workers: Workers, config: Config) -> Dataset:
    config.source.require_fit("Parquet")
    if config.source.decimal:
        raise InputError(
            "A partitioned review does not take the setting decimal. Store the numbers as numbers "
            "and not as text, or leave out --scheduler."
        )
    source, files = config.source, find_files(config.source)
    header, columns = Header(files.schema.names), config.columns.resolve(files.schema.names)
    names, user_suite = list(columns.needed), None
    if config.suite is not None:
        suite = load_suite(user_suite := read_text(config.suite))
        require_row_by_row(suite)
        names += [header.find(name, "needed") for name in suite_columns(suite)]
    time_column = source.time_column and header.find(source.time_column, "time")
    names = list(dict.fromkeys([*names, *filter(None, [time_column])]))

    # A cut inside a file could part a cluster that the user has kept together.
    partitions = cut(files, names, whole_files=columns.cluster is not None)
    if not partitions:
        raise InputError(f"{source.description} has a header but no rows.")
    stored = StoredColumns(source, pa.schema(map(files.schema.field, names)), columns, time_column)
    counted = workers.run_each("partitions opened", stored.count_labels, partitions)
    labels: dict[str, Counter[str]] = defaultdict(Counter)
    for _, counts in counted:
        for name, more in counts.items():
            labels[name].update(more)
            vocabulary.within_limit(name, labels[name])

    kept, rows = sum(rows for rows, _ in counted), sum(p.stop - p.start for p in partitions)
    if not kept:
        raise InputError(f"None of the {rows:,} rows falls in the time window.")
    has_window = source.since or source.until
    return Dataset(
        config.with_columns(columns),
        [partition for partition, (rows, _) in zip(partitions, counted, strict=True) if rows],
        Reader(stored, vocabulary.learn(columns, stored.schema, labels), columns),
        user_suite,
        (f"The time window keeps {kept:,} of {rows:,} rows.",) if has_window else (),
        GROUP_ROWS,
    )
