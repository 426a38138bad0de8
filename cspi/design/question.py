"""The question put to the data, checked and resolved once for every stage."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cspi.arrays import Floats, Ints
from cspi.data.experiment import Experiment
from cspi.design.overlap import Assignment, read_assignment
from cspi.errors import InputError
from cspi.policy.candidates import Candidates
from cspi.policy.grid import Grid
from cspi.policy.quantiles import default_cutoffs
from cspi.settings import Goal, Options, Settings


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """All that selection, the test and the final choice need besides sums. It holds no rows.

    "Metrics" are the outcome followed by the guardrails, each turned so that more is better.
    """

    candidates: Candidates
    goal: Goal
    options: Options
    gamma: float
    method: str
    seed: int
    treated_share: Floats
    baseline_share: float
    outcome_name: str
    has_cost: bool
    has_predictions: bool
    fits_propensity: bool

    @property
    def grid(self) -> Grid:
        """The candidates as cutoffs on one score, for what follows that score."""
        assert isinstance(self.candidates, Grid)
        return self.candidates

    @property
    def floors(self) -> Floats:
        """What each metric's lower bound must exceed, as a column."""
        margins = [-guardrail.margin for guardrail in self.goal.guardrails]
        return np.array([self.goal.min_gain, *margins], dtype=float)[:, np.newaxis]


@dataclass(frozen=True, eq=False)
class Problem:
    """A question together with the rows that are to answer it."""

    experiment: Experiment
    question: Question
    assignment: Assignment
    bins: Ints


def pose(experiment: Experiment, **asked: Any) -> Problem:
    """Put a question to an experiment. The keywords are the fields of `Settings`."""
    if not isinstance(experiment, Experiment):
        raise InputError(
            f"experiment is a {type(experiment).__name__}; build one with cspi.Experiment(...) "
            "or cspi.Experiment.from_frame(...)."
        )
    settings, origin = Settings(**asked), experiment.origin
    if problems := _unmatched_guardrails(experiment, settings.goal):
        raise InputError(*problems)
    below = settings.goal.treat_below
    cutoffs = np.array(settings.cutoffs or default_cutoffs(experiment.score, below))
    grid = Grid(cutoffs, settings.baseline, below, origin.name("score"))
    bins = grid.bins(experiment.score)
    question = ask(
        settings,
        grid,
        np.bincount(bins, experiment.weight, grid.bin_count).astype(float),
        outcome_name=origin.name("outcome"),
        has_cost=bool(np.any(experiment.cost)),
        has_predictions=experiment.predictions is not None,
        fits_propensity=isinstance(experiment.propensity, str),
    )
    return Problem(experiment, question, read_assignment(experiment, grid), bins)


def ask(settings: Settings, grid: Grid, weight_by_bin: Floats, **about_rows: Any) -> Question:
    """Frame the question from totals alone. The keywords are the last fields of `Question`."""
    if problems := list(settings.size_problems(len(grid))):
        raise InputError(*problems)
    share_by_bin = weight_by_bin / weight_by_bin.sum()
    baseline_share = float(share_by_bin[grid.first_treated_bin :].sum())
    return Question(
        candidates=grid,
        goal=settings.goal,
        options=settings.options,
        gamma=float(settings.gamma),
        method=settings.method,
        seed=int(settings.seed),
        treated_share=np.clip(baseline_share + grid.direction * grid.outward(share_by_bin), 0, 1),
        baseline_share=min(baseline_share, 1.0),
        **about_rows,
    )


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
