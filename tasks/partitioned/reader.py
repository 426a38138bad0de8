"""Reading a partition into typed rows. Each pass reads afresh, so that nothing piles up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pyarrow as pa

from cspi.data.columns import Columns
from cspi.data.experiment import Experiment, part_of
from cspi.data.parsed import Parsed, parse
from cspi.tasks.partitioned.partitions import Partition, read_partition
from cspi.tasks.partitioned.vocabulary import Vocabulary, translate
from cspi.tasks.partitioned.workers import patiently
from cspi.tasks.tables.halts import during_a_halt
from cspi.tasks.tables.source import Source
from cspi.tasks.tables.window import EmptyWindowError, within_window


@dataclass(frozen=True, eq=False)
class StoredColumns:
    """Reads a partition's cells as they are stored.

    Attributes:
        schema: Every column that is needed.
        halt_mark: The column that marks the rows logged during a halt, if there is one.
    """

    source: Source
    schema: pa.Schema
    columns: Columns
    halt_mark: "pa.Field[Any] | None" = None

    def read(self, partition: Partition, names: Sequence[str]) -> pd.DataFrame:
        """The rows in the time window and outside halts, indexed by file and row number."""
        return self.read_counting_halted(partition, names)[0]

    def read_counting_halted(
        self, partition: Partition, names: Sequence[str]
    ) -> tuple[pd.DataFrame, int]:
        read = dict.fromkeys([*names, *filter(None, [self.columns.time_column])])
        schema = pa.schema([self.schema.field(name) for name in read])
        if (mark := self.halt_mark) is not None and mark.name not in read:
            schema = schema.append(mark)
        part = patiently(lambda: read_partition(partition, schema, self.columns.text))
        rows = slice(None)
        try:
            part = within_window(part, self.source)
        except EmptyWindowError:
            rows = slice(0)
        frame = pd.DataFrame(part.columns, copy=False).set_axis(part.row_numbers).iloc[rows]
        if mark is None:
            return frame, 0
        halted = during_a_halt(mark.name, frame[mark.name])
        return frame.loc[~halted, list(read)], int(halted.sum())


@dataclass(frozen=True, eq=False)
class Reader:
    """Types a partition's rows, with the meaning that its labels have in the whole data set."""

    stored: StoredColumns
    vocabulary: Vocabulary
    columns: Columns

    def narrowed(
        self, *, covariates: bool = False, unit_id: bool = False, time: bool = False
    ) -> "Reader":
        """A reader that skips the columns which a pass does not need."""
        every = self.stored.columns
        columns = replace(
            self.columns,
            covariates=every.covariates if covariates else (),
            unit_id=every.unit_id if unit_id or every.combine else None,
            time_column=every.time_column if time else None,
        )
        return replace(self, columns=columns)

    def capped(self, cap: float | None) -> "Reader":
        return replace(self, columns=replace(self.columns, cap=cap))

    def experiment(self, partition: Partition) -> Experiment:
        """The units of a partition that has passed validation. Its clusters count from zero."""
        return part_of(self.parse(self.stored.read(partition, self.columns.needed)).fields)

    def outline(self, partition: Partition) -> Experiment:
        """An experiment of no rows, which has the names of the scores, arms and covariates."""
        return part_of(self.parse(self.stored.read(partition, self.columns.needed)[:0]).fields)

    def parse(self, raw: pd.DataFrame) -> Parsed:
        known, columns, frame = self.vocabulary, self.columns, raw.copy(deep=False)
        for name, spellings in known.groups.items():
            frame[name] = raw[name].replace(spellings)
        for name, meaning in known.numbers.items():
            frame[name] = translate(raw[name], meaning)
        text = filter(known.covariates.__contains__, columns.covariates)
        settled = {name: translate(raw[name], known.covariates[name]) for name in text}
        arms = known.arms_of(raw[columns.treatment])
        return parse(frame, columns, frame.index, arms=arms, settled=settled)
