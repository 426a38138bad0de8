"""From a review's settings to validated rows."""

from dataclasses import dataclass, replace
from typing import Any

from cspi.data.columns import Columns
from cspi.data.experiment import Experiment, experiment_of
from cspi.data.parsed import Parsed, parse, scales_of
from cspi.design.question import Problem, pose
from cspi.errors import InputError
from cspi.expectations import inspect_rows, load_suite, suite_columns, validate
from cspi.health import examine
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_text
from cspi.tasks.partitioned.validation import DataValidation
from cspi.tasks.record.model import DataSummary
from cspi.tasks.tables.halts import ALL_HALTED, during_a_halt, halt_mark, left_out
from cspi.tasks.tables.reading import Table, read_table
from cspi.tasks.tables.window import period_of
from cspi.text import fold


@dataclass(frozen=True)
class Loaded:
    """`config` names the columns as the table spells them."""

    config: Config
    table: Table
    user_suite: Any
    halted_rows: int | None = None


def read_rows(config: Config) -> Loaded:
    suite = None if config.suite is None else load_suite(read_text(config.suite))
    also = [] if suite is None else suite_columns(suite)
    resolved: list[Columns] = []
    marks: set[str] = set()

    def pick(header: list[str]) -> list[str]:
        resolved.append(config.columns.resolve(header))
        return [*resolved[-1].needed, *also]

    def pick_mark(header: list[str]) -> list[str]:
        marks.update(mark := [*filter(None, [halt_mark(header)])])
        return mark

    table = read_table(config.source, pick, config.columns.text, pick_mark)
    # The reader may have tried other sheets and rows as the header, before and after its own.
    read = [columns for columns in resolved if set(columns.needed) <= set(table.frame)]
    columns = max(read, key=lambda c: len(c.needed))
    # An ordered column's levels are recorded, for the logs and tables that will lack them.
    if (scale := scales_of(table.frame, columns).get(str(columns.score))) and scale.levels:
        columns = replace(columns, levels=scale.levels)
    if (mark := next((name for name in table.frame if name in marks), None)) is None:
        return Loaded(config.with_columns(columns), table, suite)
    is_needed = fold(str(mark)) in map(fold, [*columns.needed, *also])
    table, halted_rows = _outside_halts(table, str(mark), is_needed)
    return Loaded(config.with_columns(columns), table, suite, halted_rows)


def _outside_halts(table: Table, mark: str, is_needed: bool) -> tuple[Table, int]:
    """The mark itself stays out of the hash, so a log with no halt hashes as it always did."""
    halted = during_a_halt(mark, table.frame[mark])
    if halted.all():
        raise InputError(ALL_HALTED)
    frame = table.frame.drop(columns=[] if is_needed else mark)[~halted].reset_index(drop=True)
    notes = (*table.notes, *left_out(count := int(halted.sum())))
    rows = table.row_numbers[~halted]
    return replace(table, frame=frame, row_numbers=rows, notes=notes), count


def check_rows(loaded: Loaded) -> tuple[DataValidation, Problem | None]:
    """Validate the table, in one part. Bad data never raises: a finding says stop."""
    config, table, suite = loaded.config, loaded.table, loaded.user_suite
    parsed = parse(table.frame, config.columns, table.row_numbers)
    validation, problem = validate(
        [inspect_rows(parsed, suite, table.frame.set_axis(table.row_numbers))],
        parsed.origin,
        lambda: pose_for(config, experiment_of(parsed)),
        examine,
        user_suite=suite,
    )
    summary, rows_sha256 = summarise(table, parsed), rows_hash(loaded)
    summary = replace(summary, halted_rows=loaded.halted_rows)
    return DataValidation(config, summary, rows_sha256, **vars(validation)), problem


def pose_for(config: Config, experiment: Experiment) -> Problem:
    return pose(experiment, **vars(config.asked))


def summarise(table: Table, parsed: Parsed) -> DataSummary:
    columns, rows = parsed.columns, parsed.frame
    return DataSummary(
        description=table.description,
        sha256=table.sha256,
        rows_used=int(parsed.headcount.kept.sum()),
        rows_dropped=parsed.origin.rows_dropped,
        rows_treated=parsed.headcount.treated,
        clusters=None if columns.cluster is None else int(rows[columns.cluster].nunique()),
        notes=(*table.notes, *parsed.origin.notes),
        period=period_of(table.frame, columns.time_column),
    )


def rows_hash(loaded: Loaded) -> str:
    """Hash the columns that bear on the answer: not those of only a window or a user's suite."""
    table, needed = loaded.table, loaded.config.columns.needed
    if list(table.frame) != needed:
        table = replace(table, frame=table.frame[needed])
    return table.sha256
