"""Signs that the wrong column, or a baseline on the wrong scale, was named."""

import math

from cspi.arrays import Floats
from cspi.cutoffs import cutoff_label
from cspi.experiment import Experiment
from cspi.health.finding import Finding, inline, span
from cspi.question import Problem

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
    scores = f"the range of {inline(experiment.origin.subject('score'))}, {span(low, high)}"
    if max(low - baseline, baseline - high) <= _FAR_OUTSIDE * (high - low):
        return Finding("baseline", "pass", f"{named} is in or near {scores}.")
    word, who = ("all", "everyone") if problem.question.baseline_share else ("none", "no one")
    return Finding(
        "baseline",
        "warning",
        f"{named} is far outside {scores}, so it treats {who}. Check that the two are on the "
        f'same scale, and write "{word}" if that is what you mean.',
    )
