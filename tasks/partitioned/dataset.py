"""Opening a partitioned data set: its partitions, and what its labels mean."""

from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa

from cspi.arrays import Floats
from cspi.data.facts import total
from cspi.data.faults import Fault
from cspi.data.origin import subject_of
from cspi.data.preparation import MAX_UNITS
from cspi.errors import InputError
from cspi.expectations import load_suite, suite_columns
from cspi.expectations.user_suite import require_row_by_row
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_text
from cspi.tasks.partitioned.labels import Labels, columns_to_count, units_by_row
from cspi.tasks.partitioned.partitions import Partition, cut, find_files, most_rows, stored_order
from cspi.tasks.partitioned.reader import Reader, StoredColumns
from cspi.tasks.partitioned.vocabulary import vocabulary_of
from cspi.tasks.partitioned.workers import IN_ONE_PIECE, Workers
from cspi.tasks.tables.halts import ALL_HALTED, halt_mark, left_out
from cspi.text import Header, quote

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
    halted_rows: int | None = None

    def groups(self, rows: float) -> int:
        """Into how many groups that many rows are regrouped."""
        return int(-(-rows // self.group_rows))


@dataclass(frozen=True, eq=False)
class _Opened:
    """A partition's rows in the time window, the units that they stand for, and their labels.

    Attributes:
        pieces: The partition, cut again if it stands for too many units. Empty if it has no rows.
    """

    rows: int
    units: float
    labels: Labels
    pieces: list[Partition]
    halted: int


def open_dataset(workers: Workers, config: Config) -> Dataset:
    config.source.require_fit("Parquet")
    if config.source.decimal:
        raise InputError(
            "A partitioned review does not take the setting decimal. Store the numbers as numbers "
            f"and not as text, or review it {IN_ONE_PIECE}."
        )
    source, files = config.source, find_files(config.source)
    header, columns = Header(files.schema.names), config.columns.resolve(files.schema.names)
    names, user_suite = list(columns.needed), None
    if config.suite is not None:
        suite = load_suite(user_suite := read_text(config.suite))
        require_row_by_row(suite)
        names += [header.find(name, "needed") for name in suite_columns(suite)]
    names = list(dict.fromkeys([*names, *filter(None, [columns.time_column])]))

    # A cut inside a file could part a cluster, or a unit, that the user has kept together.
    whole_files = bool(columns.cluster or columns.combine)
    partitions = cut(files, names, whole_files=whole_files)
    if not partitions:
        raise InputError(f"{source.description} has a header but no rows.")
    schema, mark = pa.schema(map(files.schema.field, names)), halt_mark(files.schema.names)
    stored = StoredColumns(source, schema, columns, files.schema.field(mark) if mark else None)
    job = partial(_open, stored, None if whole_files else most_rows(names))
    opened = workers.run_each("partitions opened", job, partitions)

    kept, rows = sum(part.rows for part in opened), sum(p.stop - p.start for p in partitions)
    halted = sum(part.halted for part in opened)
    if halted and not kept:
        raise InputError(ALL_HALTED)
    if not kept:
        raise InputError(f"None of the {rows:,} rows falls in the time window.")
    for role in {"count", "trials"} & columns.roles.keys():
        if (units := sum(part.units for part in opened)) > MAX_UNITS:
            limit = f"{units:,.0f} units, and the limit is {MAX_UNITS:,}"
            subject = subject_of(role, columns.roles[role])
            raise InputError(str(Fault("too_many_units", subject, detail=limit)))
    labels, orders = total([part.labels for part in opened]), _orders(workers, stored, partitions)
    known = vocabulary_of(columns, stored.schema, labels, orders)
    # An ordered column's levels are recorded, for the logs and tables that will lack them.
    recorded = replace(columns, levels=columns.levels or known.levels_of(str(columns.score)))
    window = f"The time window keeps {kept + halted:,} of {rows:,} rows."
    return Dataset(
        config.with_columns(recorded),
        [piece for part in opened for piece in part.pieces],
        Reader(stored, known, columns),
        user_suite,
        (*([window] if source.since or source.until else []), *left_out(halted)),
        GROUP_ROWS,
        halted if mark else None,
    )


def _orders(
    workers: Workers, stored: StoredColumns, partitions: list[Partition]
) -> dict[str, tuple[str, ...]]:
    """The categories of each score that is stored as ordered ones, unless `levels` gives them."""
    columns, orders = stored.columns, {}
    for name in filter(None, [None if columns.levels else columns.score, *columns.challengers]):
        if pa.types.is_dictionary(kind := stored.schema.field(name).type) and kind.ordered:
            job = partial(stored_order, name=name)
            found = set(filter(None, workers.run_each("partitions opened", job, partitions)))
            if len(found) > 1:
                raise InputError(
                    f"The files list different categories for {quote(name)}, or in different "
                    "orders. Write them all with one list, or give the score's order as levels."
                )
            orders[name] = next(iter(found), ())
    return orders


def _open(stored: StoredColumns, most_units: int | None, partition: Partition) -> _Opened:
    columns = stored.columns
    frame, halted = stored.read_counting_halted(partition, columns_to_count(columns, stored.schema))
    pieces, units = [partition] * bool(len(frame)), units_by_row(frame, columns)
    if most_units and most_units < units.sum() <= MAX_UNITS:
        pieces = _cut_by_units(partition, frame.index, units, most_units)
    return _Opened(
        len(frame), units.sum(), Labels.of(frame, columns, stored.schema), pieces, halted
    )


def _cut_by_units(
    partition: Partition, places: pd.Index, units: Floats, most: int
) -> list[Partition]:
    """Cut between rows, so that each piece stands for about `most` units."""
    piece = (np.cumsum(units) - units) // most
    starts = places.get_level_values(-1)[1:][piece[1:] > piece[:-1]] - 1
    edges = [partition.start, *starts.tolist(), partition.stop]
    return [replace(partition, start=start, stop=stop) for start, stop in pairwise(edges)]
