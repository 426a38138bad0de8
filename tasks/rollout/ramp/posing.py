"""A stage's log, held against what the stage assigned and posed as the new rule against the old."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cspi import health
from cspi.arrays import Bools, Floats, Ints
from cspi.cells.labels import distinct
from cspi.cells.numbers import parse_numbers
from cspi.data.arms import parse_arms
from cspi.data.columns import Columns
from cspi.data.experiment import experiment_of
from cspi.data.origin import origin_of
from cspi.data.parsed import parse
from cspi.design.question import Problem, pose
from cspi.errors import InputError
from cspi.inference.ramp import between
from cspi.policy.serving import ServingPlan
from cspi.tasks.rollout.ramp.stage_log import StageLog, rows_of
from cspi.tasks.rollout.serving.assigning import assign_units, usable_units
from cspi.text import Label, label_key, listing

# Columns that are added to the log, under names that read well in a message.
_PROPENSITY, _OLD, _NEW = "propensity of this stage", "old rule treats", "new rule treats"
_PAIR, _COST = "pair of arms", "cost of the move"
# Few rows make a check hold, and only where the rules differ need there be both arms. A rule
# may treat everyone, and a move may be to a cheaper arm.
_NOT_FOR_A_RAMP = ("overlap", "arm sizes", "clusters", "baseline", "score varies", "cost sign")


@dataclass(frozen=True, eq=False)
class Stage:
    """`problem` has the old rule as its baseline, and the new as its only candidate."""

    problem: Problem
    warnings: tuple[str, ...]
    doubts: tuple[str, ...]


def pose_stage(log: StageLog, plan: ServingPlan) -> Stage:
    """Pose the plan's rows of a log. The propensity comes from the plan, and not from the log."""
    frame, notes = rows_of(plan, log)
    plan, columns = plan.reading(log.score, log.unit), log.columns
    units, problems = usable_units(frame, plan, with_ids=log.unit is not None)
    if problems:
        raise InputError(*(f"{problem} No such unit was assigned." for problem in problems))
    old, new = plan.arms_by_rule(units)
    chances, got = plan.chances(old, new), _arms_given(frame, columns, plan.labels)
    possible = _assigned(units, plan) if log.unit else chances > 0
    _require_as_assigned(got, possible, frame.index, plan, log)

    frame = frame.assign(**{_PROPENSITY: chances[1], _OLD: old, _NEW: new})
    if plan.new.among_several:
        frame, columns = _as_two_arms(frame, columns, plan.labels, got, chances)
    problem = _posed(frame, replace(columns, propensity=_PROPENSITY), plan, log)
    findings = [item for item in health.examine(problem) if item.check not in _NOT_FOR_A_RAMP]
    origin = problem.experiment.origin
    notes = [*log.table.notes, *notes, *_cautions(log), *origin.notes, *origin.warnings]
    return Stage(
        problem,
        (*notes, *health.warnings_or_stop(findings)),
        tuple(health.messages(findings, "doubt")),
    )


def _posed(frame: pd.DataFrame, columns: Columns, plan: ServingPlan, log: StageLog) -> Problem:
    """Rules that are not cutoffs on one column become cutoffs on whom each of them treats."""
    config, below = log.config, plan.is_plain and plan.new.treat_below
    if not plan.is_plain:
        columns = replace(columns, score=_OLD, challengers=[_NEW])
    problem = pose(
        experiment_of(parse(frame, columns, frame.index)),
        baseline=plan.old.cutoff if plan.is_plain else 1.0,
        cutoffs=[plan.new.cutoff if plan.is_plain else 1.0],
        method="full-band",
        seed=config.seed,
        goal=replace(config.goal, max_share=1.0, min_gain=0.0, treat_below=below),
        options=replace(config.options, guard=True),
    )
    if plan.is_plain:
        return problem
    old = problem.question.candidates.baseline_rule
    return between(problem, old, replace(old, score=_NEW))


def _arms_given(frame: pd.DataFrame, columns: Columns, labels: tuple[Label, ...]) -> Floats:
    """Each row's arm by number: NaN for a blank, and -1 for a label that the plan lacks."""
    cells = frame[columns.treatment]
    if len(labels) == 2:
        return parse_arms(cells, "", columns.treated, columns.control).values
    numbers = {"": np.nan} | {label_key(label): float(at) for at, label in enumerate(labels)}
    codes, seen = distinct(cells)
    return np.array([*(numbers.get(label_key(label), -1) for label in seen), np.nan])[codes]


def _assigned(units: pd.DataFrame, plan: ServingPlan) -> Bools:
    """Arms × rows: the arm that each row's id and scores lead to."""
    log = assign_units(units, plan)
    given, arms = (log["arm"], plan.labels) if plan.names_arms else (log["treatment"], (0, 1))
    return np.array([given == arm for arm in arms])


def _require_as_assigned(
    got: Floats, possible: Bools, rows: pd.Index, plan: ServingPlan, log: StageLog
) -> None:
    own = got == np.arange(len(possible))[:, np.newaxis]
    if (wrong := ~np.isnan(got) & ~(own & possible).any(axis=0)).any():
        when = listing([str(halt) for halt in log.halts])
        halts = f" The policy was halted {when}: leave out the rows logged then." if when else ""
        raise InputError(
            f"This is not the log of {plan.name}: the treatment differs from what that stage "
            f"assigns in {origin_of(rows, {}).locate(wrong)}. Give only units assigned during this "
            f"stage, with the score and the treatment that they were assigned then.{halts}"
        )


def _as_two_arms(
    frame: pd.DataFrame, columns: Columns, labels: tuple[Label, ...], got: Floats, chances: Floats
) -> tuple[pd.DataFrame, Columns]:
    """Restate several arms as one experiment of each row's old arm against its new.

    So no arm need occur that neither rule gives, not even the control. A row that is not moved is
    paired with any other arm. Then every row has the same chance of lying in its pair, and to drop
    the rest, who are all in the holdout, biases nothing.
    """
    old, new, row = frame[_OLD].to_numpy(), frame[_NEW].to_numpy(), np.arange(len(frame))
    other: Ints = np.where(old == new, (old + 1) % len(labels), new)
    stated = columns.cost
    by_arm = stated if isinstance(stated, Mapping) else dict.fromkeys(labels[1:], stated)
    cost = {label_key(label): _by_row(frame, each) for label, each in by_arm.items()}
    costs = np.array([np.zeros(len(frame)), *(cost[label_key(arm)] for arm in labels[1:])])
    restated = {
        columns.treatment: np.where(np.isnan(got), np.nan, got == other),
        _PROPENSITY: chances[other, row] / (chances[old, row] + chances[other, row]),
        _OLD: 0,
        _NEW: old != new,
        _PAIR: pd.Categorical(old * len(labels) + other),
        _COST: costs[other, row] - costs[old, row],
    }
    paired = (got == old) | (got == other) | np.isnan(got)
    covariates = [*columns.covariates, _PAIR]
    return frame.assign(**restated)[paired], replace(
        columns, treated=None, control=None, cost=_COST, covariates=covariates
    )


def _by_row(frame: pd.DataFrame, cost: str | float) -> Floats:
    return parse_numbers(frame[cost]).values if isinstance(cost, str) else np.full(len(frame), cost)


def _cautions(log: StageLog) -> list[str]:
    cautions = []
    if when := listing([str(halt) for halt in log.halts]):
        cautions.append(
            f"The policy was halted {when}. If that cut short the treatment of units assigned "
            "earlier, both gain and harm look smaller than they are."
        )
    if log.unit is None:
        cautions.append(
            "The log holds counts and no ids, so only the arms' sizes could be held against what "
            "this stage assigns."
        )
    return cautions
