"""A partitioned data set, opened, and the reading of its partitions into typed rows.

Each pass over the data reads afresh, so that nothing piles up on the workers.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd
import pyarrow as pa

from cspi.data.columns import Columns
from cspi.data.experiment import Experiment, part_of
from cspi.data.parsed import Parsed, frame_of, parse
from cspi.errors import InputError
from cspi.expectations import load_suite, suite_columns
from cspi.expectations.user_suite import require_row_by_row
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_text
from cspi.tasks.partitioned import vocabulary
from cspi.tasks.partitioned.partitions import Partition, cut, find_files, read_partition
from cspi.tasks.partitioned.vocabulary import OTHER_ARM, Vocabulary, translate
from cspi.tasks.partitioned.workers import Workers, patiently
from cspi.tasks.tables.source import Source
from cspi.tasks.tables.window import EmptyWindowError, within_window
from cspi.text import Header

# Scores and ids are regrouped across partitions, into groups of about this many rows.
GROUP_ROWS = 600_000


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
        columns = replace(
            self.columns, covariates=plain, treated=None, control=None, time_column=None
        )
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


@dataclass(frozen=True, eq=False)
class Dataset:
    """`config` names the columns as the files spell them, and `user_suite` is the suite's JSON."""

    config: Config
    partitions: list[Partition]
    reader: Reader
    user_suite: str | None
    notes: tuple[str, ...]
    group_rows: int


def _refuse_unsupported(config: Config) -> None:
    columns, asked = config.columns, config.asked
    given = {
        **{name: getattr(columns, name) for name in ("strata", "combine", "count", "trials")},
        "a percentile as the cap": isinstance(columns.cap, str),
        "a cap": isinstance(columns.cap, int | float),
        "challengers": columns.challengers,
        "several treated arms": columns.treated_arms > 1,
        "a cost or propensity by arm": Mapping in map(_kind, (columns.cost, columns.propensity)),
        "learn_score": asked.learn_score,
        "a rule as the baseline": asked.baseline_rule,
    }
    if used := [name for name, value in given.items() if value]:
        raise InputError(
            f"A partitioned review does not take {' or '.join(used)}. Review it with --whole, "
            "which gives all rows to one worker, or without --scheduler."
        )


def _kind(value: object) -> type:
    return Mapping if isinstance(value, Mapping) else type(value)


def open_dataset(workers: Workers, config: Config) -> Dataset:
    config.source.require_fit("Parquet")
    if config.source.decimal:
        raise InputError(
            "A partitioned review does not take the setting decimal. Store the numbers as numbers "
            "and not as text, or leave out --scheduler."
        )
    _refuse_unsupported(config)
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
