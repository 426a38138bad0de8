"""The question put to the data, checked and resolved once for every stage."""

from dataclasses import dataclass

import numpy as np

from cspi.arrays import Floats, Ints
from cspi.data.experiment import Experiment
from cspi.design.overlap import Assignment, read_assignment
from cspi.errors import InputError
from cspi.policy.cutoffs import Cutoffs, describe_policy, parse_cutoff, read_cutoffs
from cspi.policy.grid import Grid, default_cutoffs
from cspi.settings import Goal, Options, broken_rules, method_problems


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """All that selection, the test and the final choice need besides sums. It holds no rows.

    "Metrics" are the outcome followed by the guardrails, each turned so that more is better.
    """

    grid: Grid
    goal: Goal
    options: Options
    gamma: float
    method: str
    seed: int
    treated_share: Floats
    baseline_share: float
    has_cost: bool = False
    score_name: str = "score"
    outcome_name: str = "outcome"

    @property
    def floors(self) -> Floats:
        """What each metric's lower bound must exceed, as a column."""
        margins = [-guardrail.margin for guardrail in self.goal.guardrails]
        return np.array([self.goal.min_gain, *margins], dtype=float)[:, np.newaxis]

    def describe(self, cutoff: float) -> str:
        return describe_policy(cutoff, self.score_name, self.goal.treat_below)


@dataclass(frozen=True, eq=False)
class Problem:
    """A question together with the rows that are to answer it."""

    experiment: Experiment
    question: Question
    assignment: Assignment
    bins: Ints


def pose(
    experiment: Experiment,
    *,
    baseline: float | str,
    gamma: float = 0.05,
    method: str = "cspi-mt",
    cutoffs: Cutoffs = None,
    seed: int = 0,
    goal: Goal | None = None,
    options: Options | None = None,
) -> Problem:
    if not isinstance(experiment, Experiment):
        raise InputError(
            f"experiment is a {type(experiment).__name__}; build one with cspi.Experiment(...) "
            "or cspi.Experiment.from_frame(...)."
        )
    goal, options = Goal() if goal is None else goal, Options() if options is None else options
    if mistyped := [
        f"{name} is a {type(given).__name__}; build it with cspi.{kind.__name__}(...)."
        for name, given, kind in (("goal", goal, Goal), ("options", options, Options))
        if not isinstance(given, kind)
    ]:
        raise InputError(*mistyped)
    named = read_cutoffs(cutoffs)
    grid = Grid(
        np.array(named) if named else default_cutoffs(experiment.score, goal.treat_below),
        parse_cutoff(baseline, "baseline"),
        goal.treat_below,
    )
    if problems := [
        *broken_rules(gamma=gamma, seed=seed),
        *_unmatched_guardrails(experiment, goal),
        *method_problems(method, goal, options, len(grid)),
    ]:
        raise InputError(*problems)

    bins = grid.bins(experiment.score)
    weight_by_bin = np.bincount(bins, experiment.weight, grid.bin_count).astype(float)
    share_by_bin = weight_by_bin / weight_by_bin.sum()
    baseline_share = float(share_by_bin[grid.first_treated_bin :].sum())
    question = Question(
        grid=grid,
        goal=goal,
        options=options,
        gamma=float(gamma),
        method=method,
        seed=int(seed),
        treated_share=np.clip(baseline_share + grid.direction * grid.outward(share_by_bin), 0, 1),
        baseline_share=min(baseline_share, 1.0),
        has_cost=bool(np.any(experiment.cost)),
        score_name=experiment.origin.name("score"),
        outcome_name=experiment.origin.name("outcome"),
    )
    return Problem(experiment, question, read_assignment(experiment, grid), bins)


def _unmatched_guardrails(experiment: Experiment, goal: Goal) -> list[str]:
    stated = [guardrail.name for guardrail in goal.guardrails]
    return [
        *(
            f"The guardrail {name!r} is not in the experiment. Add it with guardrails=."
            for name in stated
            if name not in experiment.guardrails
        ),
        *(
            f"The guardrail {name!r} has {stated.count(name)} margins in the goal; it needs one. "
            f"Use cspi.Goal(guardrails=[cspi.Guardrail({name!r}, margin=...)])."
            for name in experiment.guardrails
            if stated.count(name) != 1
        ),
    ]
