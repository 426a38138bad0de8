"""From a partition to typed rows, on a worker. Each pass reads afresh, so nothing piles up."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa

from cspi.data.columns import Columns
from cspi.data.experiment import Experiment
from cspi.data.parsed import Parsed, parse
from cspi.tasks.partitioned import vocabulary
from cspi.tasks.partitioned.partitions import Partition, read_partition
from cspi.tasks.partitioned.parts import assemble
from cspi.tasks.partitioned.vocabulary import OTHER_ARM, Vocabulary, translate
from cspi.tasks.partitioned.workers import patiently
from cspi.tasks.tables.source import Source
from cspi.tasks.tables.window import EmptyWindowError, within_window


@dataclass(frozen=True, eq=False)
class Cells:
    """How to read a partition's cells. `schema` holds every column that the review reads."""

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
    cells: Cells
    vocabulary: Vocabulary
    columns: Columns

    @property
    def parsed_columns(self) -> Columns:
        """What is left for the parser once the vocabulary has read the arms and text covariates."""
        plain = [name for name in self.columns.covariates if name not in self.vocabulary.covariates]
        return replace(self.columns, covariates=plain, treated=None, control=None)

    def narrowed(self, *, covariates: bool = False, unit_id: bool = False) -> "Reader":
        """A reader that skips the columns which a pass does not need."""
        columns = self.cells.columns
        return replace(
            self,
            columns=replace(
                columns,
                covariates=columns.covariates if covariates else (),
                unit_id=columns.unit_id if unit_id else None,
            ),
        )

    def experiment(self, partition: Partition) -> Experiment:
        """The rows of a partition that has passed validation. Its clusters count from zero."""
        raw = self.cells.read(partition, self.columns.needed)
        return self.experiment_of(raw, self.parse(raw))

    def arms(self, raw: pd.DataFrame) -> pd.Series:
        return translate(raw[self.columns.treatment], self.vocabulary.arms)

    def parse(self, raw: pd.DataFrame) -> Parsed:
        """The rows of the two arms."""
        known, treatment = self.vocabulary, self.columns.treatment
        columns = self.parsed_columns
        frame = raw[columns.needed]
        frame[treatment] = self.arms(raw)
        for name, meaning in known.numbers.items():
            frame[name] = translate(frame[name], meaning)
        if known.other_arms:
            frame = frame[frame[treatment] != OTHER_ARM]
        return parse(frame, columns, frame.index)

    def experiment_of(self, raw: pd.DataFrame, parsed: Parsed) -> Experiment:
        frame, columns, text = parsed.frame, self.columns, self.vocabulary.covariates
        kept = slice(None) if len(frame) == len(raw) else raw.index.isin(frame.index)
        covariates = {
            name: translate(raw[name][kept], text[name]) if name in text else frame[name]
            for name in columns.covariates
        }
        rows = pd.RangeIndex(len(frame))
        return assemble(
            columns,
            lambda name: frame[name].to_numpy(),
            parsed.origin,
            covariates=pd.DataFrame(
                {name: values.set_axis(rows) for name, values in covariates.items()},
                index=rows,
                copy=False,
            ),
            cluster=None if columns.cluster is None else pd.factorize(frame[columns.cluster])[0],
        )
