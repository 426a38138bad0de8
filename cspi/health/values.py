"""Signs that the wrong column, or a setting with the wrong scale or sign, was named."""

import math

import numpy as np

from cspi.arrays import Floats
from cspi.data.experiment import Experiment
from cspi.design.question import Problem
from cspi.health.finding import Finding
from cspi.policy.cutoffs import cutoff_label
from cspi.text import inline, listing, span

# As a share of the score's range.
_FAR_OUTSIDE = 0.25


def score_varies(experiment: Experiment) -> Finding:
    return _varies(experiment, "score", experiment.score, "no cutoff can tell units apart")


def outcome_varies(experiment: Experiment) -> Finding:
    return _varies(experiment, "outcome", experiment.outcome, "it can show no effect")


def _varies(experiment: Experiment, role: str, values: Floats, harm: str) -> Finding:
    low, high = values.min(), values.max()
    seen = f"{experiment.origin.subject(role)} is {span(low, high)}"
    if low < high:
        return Finding(f"{role} varies", "pass", f"{seen}.")
    message = f"{seen} in every row. It is constant, so {harm}. Check that it is the right column."
    return Finding(f"{role} varies", "stop", message)


def baseline_in_range(problem: Problem) -> Finding | None:
    baseline, experiment = problem.question.grid.baseline, problem.experiment
    low, high = experiment.score.min(), experiment.score.max()
    if math.isinf(baseline) or low == high:
        return None
    named = f"The baseline {cutoff_label(baseline)}"
    scores = _score_range(experiment, low, high)
    if not _is_far(baseline, low, high):
        return Finding("baseline", "pass", f"{named} is in or near {scores}.")
    word, who = ("all", "everyone") if problem.question.baseline_share else ("none", "no one")
    return Finding(
        "baseline",
        "warning",
        f"{named} is far outside {scores}, so it treats {who}. Check that the two are on the "
        f'same scale, and write "{word}" if that is what you mean.',
    )


def cutoffs_in_range(problem: Problem) -> Finding | None:
    grid, experiment = problem.question.grid, problem.experiment
    low, high = experiment.score.min(), experiment.score.max()
    named = [cutoff for cutoff in grid.cutoffs if math.isfinite(cutoff) and cutoff != grid.baseline]
    if not named or low == high or not all(_is_far(cutoff, low, high) for cutoff in named):
        return None
    return Finding(
        "cutoffs",
        "warning",
        f"The cutoffs ({listing([cutoff_label(cutoff) for cutoff in sorted(named)], 4)}) are far "
        f"outside {_score_range(experiment, low, high)}, so each treats everyone or no one. Check "
        "that they are on the same scale as the score.",
    )


def _is_far(cutoff: float, low: float, high: float) -> bool:
    return max(low - cutoff, cutoff - high) > _FAR_OUTSIDE * (high - low)


def _score_range(experiment: Experiment, low: float, high: float) -> str:
    return f"the range of {inline(experiment.origin.subject('score'))}, {span(low, high)}"


def negative_cost(experiment: Experiment) -> Finding | None:
    if np.min(experiment.cost) >= 0:
        return None
    where = " in some rows" if np.max(experiment.cost) >= 0 else ""
    return Finding(
        "cost sign",
        "warning",
        f"{experiment.origin.subject('cost')} is negative{where}, so it pays for treating and "
        "adds to the gain. Write a cost as a positive number, even with lower_is_better.",
    )
