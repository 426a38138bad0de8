"""From a partition to typed rows, on a worker. Each pass reads afresh, so nothing piles up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa

from cspi.data.columns import Columns
from cspi.data.experiment import Experiment, part_of
from cspi.data.parsed import Parsed, frame_of, parse
from cspi.tasks.partitioned import vocabulary
from cspi.tasks.partitioned.partitions import Partition, read_partition
from cspi.tasks.partitioned.vocabulary import OTHER_ARM, Vocabulary, translate
from cspi.tasks.partitioned.workers import patiently
from cspi.tasks.tables.source import Source
from cspi.tasks.tables.window import EmptyWindowError, within_window


@dataclass(frozen=True, eq=False)
class StoredColumns:
    """Reads a partition's cells as they are stored. `schema` has every column that is needed."""

    source: Source
    schema: pa.Schema
    columns: Columns
    time_column: str | None

    def read(self, partition: Partition, names: Sequence[str]) -> pd.DataFrame:
        """The rows in the time window, indexed by file and row number."""
        read = dict.fromkeys([*names, *filter(None, [self.time_column])])
        schema = pa.schema([self.schema.field(name) for name in read])
        part = patiently(lambda: read_partition(partition, schema, self.columns.text))
        rows = slice(None)
        try:
            part = within_window(part, self.source)
        except EmptyWindowError:
            rows = slice(0)
        return pd.DataFrame(part.columns, copy=False).set_axis(part.row_numbers).iloc[rows]

    def count_labels(self, partition: Partition) -> tuple[int, dict[str, Counter[str]]]:
        """The number of rows in the time window, and of each label among them."""
        names = vocabulary.labelled_columns(self.columns, self.schema)
        frame = self.read(partition, names)
        return len(frame), {name: vocabulary.count_labels(name, frame[name]) for name in names}


@dataclass(frozen=True, eq=False)
class Reader:
    """Types a partition's rows, with the meaning that its labels have in the whole data set."""

    stored: StoredColumns
    vocabulary: Vocabulary
    columns: Columns

    def narrowed(self, *, covariates: bool = False, unit_id: bool = False) -> "Reader":
        """A reader that skips the columns which a pass does not need."""
        every = self.stored.columns
        columns = replace(every, covariates=every.covariates if covariates else ())
        return replace(self, columns=columns if unit_id else replace(columns, unit_id=None))

    def experiment(self, partition: Partition) -> Experiment:
        """The rows of a partition that has passed validation. Its clusters count from zero."""
        raw = self.stored.read(partition, self.columns.needed)
        return self.experiment_of(raw, self.parse(raw))

    def parse(self, raw: pd.DataFrame) -> Parsed:
        """Parse the rows of the two arms. Text covariates are left for `experiment_of`."""
        known, treatment = self.vocabulary, self.columns.treatment
        plain = [name for name in self.columns.covariates if name not in known.covariates]
        columns = replace(self.columns, covariates=plain, treated=None, control=None)
        frame = raw[columns.needed]
        for name, meaning in {treatment: known.arms, **known.numbers}.items():
            frame[name] = translate(frame[name], meaning)
        if known.other_arms:
            frame = frame[frame[treatment] != OTHER_ARM]
        return parse(frame, columns, frame.index)

    def experiment_of(self, raw: pd.DataFrame, parsed: Parsed) -> Experiment:
        frame, text = parsed.frame, self.vocabulary.covariates
        kept = slice(None) if len(frame) == len(raw) else raw.index.isin(frame.index)
        covariates = {
            name: translate(raw[name][kept], text[name]) if name in text else frame[name]
            for name in self.columns.covariates
        }
        return part_of({**parsed.fields, "covariates": frame_of(covariates, len(frame))})
