"""The log of a ramp's stage, read and held against what the stage assigned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cspi import health
from cspi.cells.labels import parse_ids
from cspi.data.columns import Columns
from cspi.data.experiment import experiment_of
from cspi.data.parsed import parse
from cspi.design.question import Problem, pose
from cspi.errors import InputError
from cspi.policy.serving import HALTED, ServingPlan
from cspi.settings import LEARNER_NAMES
from cspi.tasks.config.checked import Config
from cspi.tasks.config.table import SOURCE
from cspi.tasks.record.model import Record
from cspi.tasks.rollout.journal.state import Halt
from cspi.tasks.rollout.serving.assigning import assign_rows
from cspi.tasks.tables.reading import Table, read_table
from cspi.text import Header, listing, quote

_PROPENSITY = "propensity of this stage"
# Few rows make a check hold, and only where the cutoffs differ need there be both arms.
_NOT_FOR_A_RAMP = ("overlap", "arm sizes", "clusters", "baseline")


@dataclass(frozen=True, eq=False)
class StageLog:
    """A log as it was read.

    Attributes:
        config: The review's, pointed at the log.
        unit: The log's column of ids.
        halts: Those since the ramp began.
    """

    config: Config
    columns: Columns
    unit: str
    table: Table
    halts: Sequence[Halt] = ()


def read_stage_log(
    review: Record, unit: str, given: Mapping[str, Any], halts: Sequence[Halt] = ()
) -> StageLog:
    """Read the metrics that the review tested. `given` says where the log is and how to read it."""
    learner = review.settings["learner"]
    config = Config(
        {name: value for name, value in review.settings.items() if name not in SOURCE}
        | dict.fromkeys(("propensity", "predictions", "suite", "cluster"))
        | {"unit_id": unit, "learner": learner if learner in LEARNER_NAMES else None}
        | dict(given)
    )
    resolved: list[Columns] = []

    def pick(header: list[str]) -> list[str]:
        known, columns = Header(header), config.columns
        if "plan" in known and "treatment" in known and "treatment" not in given:
            labels: dict[str, Any] = {name: given.get(name) for name in ("treated", "control")}
            columns = replace(columns, treatment="treatment", **labels)  # As `assign` wrote it.
        resolved.append(columns.resolve(header))
        marks = [name for name in (("plan", "group") if halts else ("plan",)) if name in known]
        return list(dict.fromkeys([*resolved[-1].needed, *marks[:1]]))

    table = read_table(config.source, pick, [*config.columns.text, "treatment", "plan"])
    columns = resolved[-1]
    unit = str(columns.unit_id)
    # Rows that share an id were assigned together, so they are one piece of evidence.
    shared = review.settings["cluster"] or parse_ids(table.frame[unit]).duplicated().any()
    columns = replace(columns, cluster=unit if shared else None, propensity=_PROPENSITY)
    return StageLog(config, columns, unit, table, halts)


def pose_stage(log: StageLog, plan: ServingPlan) -> tuple[Problem, list[str]]:
    """The new cutoff against the old on the plan's rows, and any warnings.

    The propensity is worked out from the plan, and so is never taken on trust.
    """
    frame, notes = _rows_of(plan, log)
    when = listing([str(halt) for halt in log.halts])
    halts = f" The policy was halted {when}: leave out the rows logged then." if when else ""
    if when:
        notes.append(
            f"The policy was halted {when}. If that cut short the treatment of units assigned "
            "earlier, both gain and harm look smaller than they are."
        )
    assigned, problems = assign_rows(frame, plan.reading(str(log.columns.score), log.unit))
    if problems:
        raise InputError(*(f"{problem} No such unit was assigned." for problem in problems))
    parsed = parse(frame.assign(**{_PROPENSITY: assigned["propensity"]}), log.columns, frame.index)
    kept = assigned["treatment"].loc[parsed.frame.index]
    arm = parsed.frame[log.columns.treatment]
    if (wrong := (arm.notna() & (arm != kept)).to_numpy()).any():
        raise InputError(
            f"This is not the log of {plan.name}: the treatment differs from what that stage "
            f"assigns in {parsed.origin.locate(wrong)}. Give only units assigned during this "
            f"stage, with the score and the treatment that they were assigned then.{halts}"
        )
    config = log.config
    problem = pose(
        experiment_of(parsed),
        baseline=plan.old.cutoff,
        cutoffs=[plan.new.cutoff],
        method="full-band",
        seed=config.seed,
        goal=replace(config.goal, max_share=1.0, min_gain=0.0),
        options=replace(config.options, guard=True),
    )
    findings = [item for item in health.examine(problem) if item.check not in _NOT_FOR_A_RAMP]
    origin = problem.experiment.origin
    notes = [*log.table.notes, *notes, *origin.notes]
    return problem, [*notes, *origin.warnings, *health.warnings_or_stop(findings)]


def _rows_of(plan: ServingPlan, log: StageLog) -> tuple[pd.DataFrame, list[str]]:
    frame = log.table.frame.set_axis(log.table.row_numbers)
    header = Header(frame.columns)
    if "plan" not in header or (column := header.find("plan", "plan")) in log.columns.needed:
        return _outside_halts(frame, header)
    names = frame[column].astype("str").str.strip()
    own = (names == plan.name).to_numpy()
    if not own.any():
        seen = listing([quote(name) for name in names.unique()])
        raise InputError(
            f"No row is from the present stage, {plan.name}; the column {quote(column)} holds "
            f"{seen}. A model server keeps its old plan until it is restarted."
        )
    note = f"{(~own).sum():,} rows of other plans than {plan.name} were set aside."
    return frame[own], [] if own.all() else [note]


def _outside_halts(frame: pd.DataFrame, header: Header) -> tuple[pd.DataFrame, list[str]]:
    """Without a plan's name, a row's group still tells whether a halt gave it its treatment."""
    if "group" not in header:
        return frame, []
    halted = (frame[header.find("group", "group")].astype("str").str.strip() == HALTED).to_numpy()
    if halted.all():
        raise InputError("Every row was logged during a halt. Give rows from before or after it.")
    note = f"{halted.sum():,} rows that were logged during a halt were set aside."
    return frame[~halted], [note] if halted.any() else []
