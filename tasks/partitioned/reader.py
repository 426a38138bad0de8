"""Reading a partition into typed rows. Each pass reads afresh, so that nothing piles up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa

from cspi.data.columns import Columns
from cspi.data.experiment import Experiment, part_of
from cspi.data.parsed import Parsed, parse
from cspi.tasks.partitioned.partitions import Partition, read_partition
from cspi.tasks.partitioned.vocabulary import Vocabulary, translate
from cspi.tasks.partitioned.workers import patiently
from cspi.tasks.tables.source import Source
from cspi.tasks.tables.window import EmptyWindowError, within_window


@dataclass(frozen=True, eq=False)
class StoredColumns:
    """Reads a partition's cells as they are stored. `schema` has every column that is needed."""

    source: Source
    schema: pa.Schema
    columns: Columns

    def read(self, partition: Partition, names: Sequence[str]) -> pd.DataFrame:
        """The rows in the time window, indexed by file and row number."""
        read = dict.fromkeys([*names, *filter(None, [self.columns.time_column])])
        schema = pa.schema([self.schema.field(name) for name in read])
        part = patiently(lambda: read_partition(partition, schema, self.columns.text))
        rows = slice(None)
        try:
            part = within_window(part, self.source)
        except EmptyWindowError:
            rows = slice(0)
        return pd.DataFrame(part.columns, copy=False).set_axis(part.row_numbers).iloc[rows]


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
        for name, spellings in known.strata.items():
            frame[name] = raw[name].replace(spellings)
        for name, meaning in known.numbers.items():
            frame[name] = translate(raw[name], meaning)
        text = filter(known.covariates.__contains__, columns.covariates)
        settled = {name: translate(raw[name], known.covariates[name]) for name in text}
        arms = known.arms_of(raw[columns.treatment])
        return parse(frame, columns, frame.index, arms=arms, settled=settled)
