"""The log of a ramp's stage, read as its review read the experiment."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cspi.cells.labels import parse_ids
from cspi.data.columns import Columns
from cspi.errors import InputError
from cspi.policy.serving import ServingPlan
from cspi.settings import LEARNER_NAMES
from cspi.tasks.config.checked import Config
from cspi.tasks.config.table import SOURCE
from cspi.tasks.record.model import Record
from cspi.tasks.rollout.journal.state import Halt
from cspi.tasks.rollout.serving.assigning import label_columns
from cspi.tasks.tables.halts import ALL_HALTED, during_a_halt
from cspi.tasks.tables.reading import Table, read_table
from cspi.text import Header, listing, quote

# The ramp has its own randomisation and its own two rules. The log's header settles its shape.
_NOT_THE_REVIEW_S = (
    *("propensity", "predictions", "suite", "cluster", "strata", "count", "trials"),
    *("cutoffs", "challengers", "learn_score", "baseline_arm", "levels"),
)


@dataclass(frozen=True, eq=False)
class StageLog:
    """A log as it was read.

    Attributes:
        config: The review's, pointed at the log.
        score: The log's name for the plan's score, if it has another.
        unit: The log's column of the ids that were hashed. A log of counts may have none.
        halts: Those since the ramp began.
    """

    config: Config
    columns: Columns
    score: str | None
    unit: str | None
    table: Table
    halts: Sequence[Halt] = ()


def read_stage_log(
    review: Record, plan: ServingPlan, given: Mapping[str, Any], halts: Sequence[Halt] = ()
) -> StageLog:
    """Read the metrics that the review tested. `given` says where the log is and how to read it."""
    plan, settings = plan.reading(given.get("score"), given.get("unit_id")), review.settings
    learner = settings["learner"] if settings["learner"] in LEARNER_NAMES else None
    config = Config(
        {name: value for name, value in settings.items() if name not in SOURCE}
        | dict.fromkeys(_NOT_THE_REVIEW_S)
        | {"baseline": "none", "score": plan.new.score or "none", "unit_id": plan.unit}
        | {"learner": learner}
        # A percentile of these rows would be another cap than the one that was reviewed.
        | {"cap": review.decision and review.decision.curve.cap}
        | dict(given)
    )
    resolved: list[Columns] = []

    def pick(header: list[str]) -> list[str]:
        known = Header(header)
        columns = _as_logged(config.columns, known, plan, given)
        resolved.append(_as_reviewed(columns, known, settings).resolve(header))
        marks = [name for name in (("plan", "group") if halts else ("plan",)) if name in known]
        return list(dict.fromkeys([*resolved[-1].needed, *marks[:1]]))

    text = [*config.columns.text, *label_columns(plan), "treatment", "arm", "plan"]
    table = read_table(config.source, pick, [*text, *filter(None, [settings["unit_id"]])])
    columns = resolved[-1]
    unit = columns.cluster or columns.unit_id
    # Rows that share an id were assigned together, so they are one piece of evidence.
    unfolded = unit and not columns.combine
    if unfolded and (settings["cluster"] or parse_ids(table.frame[unit]).duplicated().any()):
        columns = replace(columns, cluster=unit)
    return StageLog(config, columns, given.get("score"), unit, table, halts)


def _as_logged(
    columns: Columns, header: Header, plan: ServingPlan, given: Mapping[str, Any]
) -> Columns:
    """Name the columns that the plan read and, if `assign` wrote the log, the one of its arms."""
    if not plan.is_plain:
        columns = replace(columns, score=None, covariates=[*columns.covariates, *plan.columns])
    logged = "arm" if plan.new.among_several else "treatment"
    if "plan" not in header or logged not in header or "treatment" in given:
        return columns
    labels: dict[str, Any] = {name: given.get(name) for name in ("treated", "control")}
    return replace(columns, treatment=logged, **labels)


def _as_reviewed(columns: Columns, header: Header, settings: Mapping[str, Any]) -> Columns:
    """Give the log the shape of the review's table, as far as it has the columns for it.

    The ramp was not randomised within the review's strata, so they only lend precision.
    """
    strata = [name for name in settings.get("strata") or () if name in header]
    columns, hashed = replace(columns, covariates=[*columns.covariates, *strata]), columns.unit_id
    if columns.combine and settings["cluster"]:
        return replace(columns, unit_id=settings["unit_id"], cluster=hashed)
    for size in ("count", "trials"):
        if (name := settings.get(size)) and name in header:
            cluster = hashed if settings["cluster"] or str(hashed) in header else None
            return replace(columns, unit_id=None, cluster=cluster, **{size: name})
    return columns


def rows_of(plan: ServingPlan, log: StageLog) -> tuple[pd.DataFrame, list[str]]:
    """The rows of this stage, by row number, and notes on any others."""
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
    halted = during_a_halt("group", frame[header.find("group", "group")])
    if halted.all():
        raise InputError(ALL_HALTED)
    note = f"{halted.sum():,} rows that were logged during a halt were set aside."
    return frame[~halted], [note] if halted.any() else []
