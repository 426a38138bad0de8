"""The check of a ramp: the new cutoff against the old, on the rows that they treat differently.

Check k of a stage may err with chance γ / (k(k + 1)). These add up to γ however many checks there
are, and however their rows overlap.
"""

from dataclasses import dataclass, replace

import numpy as np

from cspi.arrays import Bools, Floats
from cspi.design.question import Problem
from cspi.estimation.nuisance.fitting import fit_unsplit
from cspi.estimation.pseudo_outcomes import pseudo_outcomes
from cspi.estimation.summing import sum_rows
from cspi.inference.band import normal_quantile
from cspi.inference.evidence import Evidence
from cspi.inference.guard import LEAST_EVENTS
from cspi.inference.screening import Exclusion
from cspi.policy.candidates import Candidates
from cspi.policy.grid import Grid
from cspi.policy.menu import Menu, Ranking
from cspi.policy.rule import Rule

# These count against one metric. Any other exclusion counts against all.
_OF_ONE_METRIC = (Exclusion.FEW_EVENTS, Exclusion.FEW_GUARDRAIL_EVENTS, Exclusion.NO_VARIANCE)
_THE_CANDIDATE = np.array([0])


@dataclass(frozen=True)
class Reading:
    """One metric's change per unit if all had the new cutoff, turned so that more is better.

    With too few rows or events it has no estimate and no bounds.
    """

    name: str
    advance_above: float
    roll_back_below: float
    estimate: float | None = None
    lower_bound: float | None = None
    upper_bound: float | None = None

    @property
    def cleared(self) -> bool:
        return self.lower_bound is not None and self.lower_bound > self.advance_above

    @property
    def harmed(self) -> bool:
        return self.upper_bound is not None and self.upper_bound < self.roll_back_below


@dataclass(frozen=True, kw_only=True)
class Occasion:
    """Which check this is. `stage` counts from 0 and `check` from 1, within the stage."""

    stage: int
    stages: int
    check: int
    gamma: float
    promised_gain: float

    @property
    def steps_left(self) -> int:
        return self.stages - 1 - self.stage


@dataclass(frozen=True, eq=False)
class Contrast:
    """The move to the new cutoff, and the move back.

    The guard widens only lower bounds, so an upper bound is the lower bound of the move back.
    """

    forward: Evidence
    back: Evidence

    @property
    def rows(self) -> int:
        return int(self.forward.sums.support.by_arm.sum())


def contrast(problem: Problem, learner: object) -> Contrast:
    """Estimate both moves. `problem` has the old rule as baseline and the new as sole candidate."""
    nuisance, (new,) = fit_unsplit(problem, learner), problem.question.candidates.rules
    back = between(problem, new, problem.question.candidates.baseline_rule)

    def evidence(move: Problem) -> Evidence:
        sums = sum_rows(move.question.candidates, pseudo_outcomes(move, nuisance), guard=True)
        return Evidence(move.question, sums)

    return Contrast(evidence(problem), evidence(back))


def between(problem: Problem, old: Rule, new: Rule) -> Problem:
    """Ask of the same rows only what the move from one rule to another gains."""
    candidates, experiment = _only(old, new), problem.experiment
    bins = candidates.locate(experiment.features)
    question = problem.question.with_candidates(
        candidates, candidates.weigh(bins, experiment.weight)
    )
    return replace(problem, question=question, bins=bins)


def judge(contrast: Contrast, occasion: Occasion) -> tuple[str, tuple[Reading, ...]]:
    """Roll back if any metric is shown harmed; advance if all are shown clear; else hold."""
    readings = _readings(contrast, occasion)
    if any(reading.harmed for reading in readings):
        return "rollback", readings
    cleared = all(reading.cleared for reading in readings)
    return "advance" if cleared and occasion.steps_left else "hold", readings


def _readings(contrast: Contrast, occasion: Occasion) -> tuple[Reading, ...]:
    question = contrast.forward.question
    # A small stage cannot show a gain, so until the last step it need only rule out a large loss.
    tolerated = occasion.promised_gain if occasion.steps_left > 1 else 0.0
    blank = [
        Reading(question.outcome_name, 0.0 - tolerated, 0.0),
        *(Reading(g.name, 0.0 - g.margin, 0.0 - g.margin) for g in question.goal.guardrails),
    ]
    # A bad cutoff completes only if its one bad metric clears the last step. A good one is rolled
    # back if any metric errs at any stage, so those share the chance.
    chance = occasion.gamma / (occasion.check * (occasion.check + 1))
    lower = _lower_bounds(contrast.forward, chance)
    upper = -_lower_bounds(contrast.back, chance / (occasion.stages * len(blank)))
    estimate, measurable = contrast.forward.estimate[:, 0], _measurable(contrast.forward)
    return tuple(
        replace(
            reading,
            estimate=float(estimate[metric]),
            lower_bound=float(lower[metric]),
            upper_bound=float(upper[metric]),
        )
        if measurable[metric]
        else reading
        for metric, reading in enumerate(blank)
    )


def _lower_bounds(evidence: Evidence, chance: float) -> Floats:
    return evidence.lower_bounds(normal_quantile(chance), _THE_CANDIDATE)[:, 0]


def _measurable(evidence: Evidence) -> Bools:
    """Say which metrics can be judged. One with few events must not hide harm to another."""
    assert evidence.sums.guard is not None
    comparable = evidence.excluded.get(0) in (None, *_OF_ONE_METRIC)
    enough = (evidence.sums.guard.events[:, 0] >= LEAST_EVENTS) & (evidence.se[:, 0] > 0)
    return np.asarray(enough & comparable)


def _only(old: Rule, new: Rule) -> Candidates:
    cutoffs = np.array([new.cutoff])
    if new.ranks_like(old) and not (new.among_several or new.learnt):
        return Grid(cutoffs, old.cutoff, new.treat_below, new.score, new.labels, new.scale)
    return Menu(old, [Ranking(new, cutoffs, one_arm=True)])
