"""The question put to the data, checked and resolved once for every stage."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from cspi.arrays import Bools, Floats, Ints
from cspi.data.experiment import Experiment
from cspi.data.faults import namesakes
from cspi.design.assignment import Assignment, read_assignment
from cspi.design.rankings import candidates_for
from cspi.errors import InputError
from cspi.policy.candidates import Candidates
from cspi.policy.cutoffs import Scale
from cspi.policy.grid import Grid
from cspi.policy.quantiles import default_cutoffs
from cspi.settings import USUAL_CUTOFFS, Goal, Options, Settings
from cspi.text import Label
from cspi.threads import side_by_side

_EVEN_ARMS = 1.5  # The largest arm over the smallest.


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """All that selection, the test and the final choice need besides sums. It holds no rows.

    "Metrics" are the outcome followed by the guardrails, each turned so that more is better.

    Attributes:
        pools_arms: One outcome model serves all arms. With a known propensity only a blend of the
            arms' predictions affects the variance, and for arms of one size that is their mean.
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
    weight_by_bin: Floats
    learns_score: bool
    pools_arms: bool
    importance: Mapping[str, float] = field(default_factory=dict)  # of a learnt score's columns
    cap: float | None = None  # where the outcome was clipped

    @property
    def labels(self) -> tuple[Label, ...]:
        """Each arm as the data names it, the control first."""
        return self.candidates.baseline_rule.labels

    @property
    def scales(self) -> dict[str, Scale]:
        """How each score of dates or ordered categories is counted."""
        rules = [*self.candidates.rules, self.candidates.baseline_rule]
        return {rule.score: rule.scale for rule in rules if rule.scale}

    @property
    def is_plain(self) -> bool:
        """Whether it only moves the cutoff, on one score and for one treated arm."""
        return isinstance(self.candidates, Grid)

    def with_candidates(self, candidates: Candidates, weight_by_bin: Floats) -> "Question":
        treated, today = candidates.shares(weight_by_bin)
        return replace(
            self,
            candidates=candidates,
            treated_share=treated,
            baseline_share=today,
            weight_by_bin=weight_by_bin,
        )

    def is_over_max_share(self, share: Floats | float) -> Bools:
        """Whether a treated share is more than the goal allows, rounding apart."""
        return np.asarray(share > self.goal.max_share + 1e-12)

    @property
    def grid(self) -> Grid:
        """The candidates as cutoffs on one score, for what follows that score."""
        assert isinstance(self.candidates, Grid)
        return self.candidates

    @property
    def metric_names(self) -> list[str]:
        return [self.outcome_name, *(guardrail.name for guardrail in self.goal.guardrails)]

    @property
    def signs(self) -> list[int]:
        """For each metric, -1 if less of it is better, and else 1."""
        losses = [self.goal.lower_is_better, *(r.lower_is_better for r in self.goal.guardrails)]
        return [-1 if is_loss else 1 for is_loss in losses]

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
    require_columns(experiment, settings)
    scores = experiment.scores

    def quantiles(names: Sequence[str]) -> list[Floats]:
        usual = partial(default_cutoffs, treat_below=settings.goal.treat_below)
        return side_by_side(usual, [scores[name] for name in names], len(experiment))

    candidates = candidates_for(settings, origin, list(scores), quantiles)
    bins = candidates.locate(experiment.features)
    assignment = read_assignment(experiment, candidates.baseline_rule)
    question = ask(
        settings,
        candidates,
        candidates.weigh(bins, experiment.weight),
        assignment.counts.rows.sum(axis=0),
        experiment.propensity,
        outcome_name=origin.outcome_name,
        cap=origin.cap,
        has_cost=has_cost(experiment),
        has_predictions=experiment.predictions is not None,
    )
    return Problem(experiment, question, assignment, bins)


def ask(
    settings: Settings,
    candidates: Candidates,
    weight_by_bin: Floats,
    rows_by_arm: Floats,
    propensity: Any,
    **about_rows: Any,
) -> Question:
    """Frame the question from totals alone. The keywords are the other fields of `Question`."""
    yet_to_learn = USUAL_CUTOFFS if settings.learn_score else 0
    if problems := list(settings.size_problems(len(candidates) + yet_to_learn)):
        raise InputError(*problems)
    treated_share, baseline_share = candidates.shares(weight_by_bin)
    options, lean = settings.options, settings.options.is_lean_at(int(rows_by_arm.sum()))
    stated = propensity if isinstance(propensity, tuple) else (propensity,)
    is_even = rows_by_arm.max() <= _EVEN_ARMS * rows_by_arm.min() and not any(map(np.ndim, stated))
    fits_propensity = isinstance(propensity, str)
    return Question(
        candidates=candidates,
        goal=settings.goal,
        options=replace(options, lean=lean, folds=2 if lean else options.folds),
        gamma=float(settings.gamma),
        method=settings.method,
        seed=int(settings.seed),
        treated_share=treated_share,
        baseline_share=baseline_share,
        weight_by_bin=weight_by_bin,
        learns_score=settings.learn_score,
        fits_propensity=fits_propensity,
        pools_arms=bool(lean and is_even and not fits_propensity),
        **about_rows,
    )


def require_columns(experiment: Experiment, settings: Settings) -> None:
    """Refuse settings that need columns which the experiment lacks. No row is looked at."""
    if problems := _unmatched_guardrails(experiment, settings.goal):
        raise InputError(*problems)
    if settings.learn_score and experiment.features.columns.empty:
        raise InputError("learn_score needs covariates to learn from. Name some.")
    if settings.learn_score:
        covariates = dict(experiment.covariates.items())
        if hidden := list(namesakes(experiment.scores, covariates, experiment.origin)):
            raise InputError(*map(str, hidden))


def has_cost(experiment: Experiment) -> bool:
    return any(map(np.any, experiment.costs))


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
