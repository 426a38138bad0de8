"""Whether as many rows were treated as the stated propensity says."""

from dataclasses import replace

import numpy as np

from cspi.arrays import Bools, Floats
from cspi.design.question import Problem
from cspi.health.finding import Finding
from cspi.health.groups import Column, most_lopsided, score_of
from cspi.health.sample import CERTAIN, UNLIKELY, Sample, draw_sample
from cspi.text import inline

_CHECK = "sample ratio"
_ROWS_FOR_THE_TOTAL = 1_000_000
# Errors in log odds: 52.5% for 50% overall, and 56% in one part. A propensity that the user has
# modelled is never quite right everywhere, and the outcome models absorb a small error.
_LARGE_OVERALL = 0.1
_LARGE_IN_PART = 0.25

_ADVICE = (
    "That is more than chance explains: either the propensity is wrong or rows were lost from one "
    "arm, and both bias the gain. Look for the lost rows, correct the propensity, or {}."
)


def check(problem: Problem, usable: Bools, sample: Sample) -> Finding | None:
    stated = problem.experiment.propensity
    if stated is None or isinstance(stated, str):
        return None
    if len(sample.rows) < np.count_nonzero(usable):
        findings = [_overall(draw_sample(problem, usable, _ROWS_FOR_THE_TOTAL), stated)]
    else:
        findings = [_overall(sample, stated)]
    if isinstance(stated, np.ndarray):
        propensity = Column(problem.experiment.origin.subject("propensity"), sample.chance)
        findings += filter(None, [_along(sample, propensity), _along(sample, score_of(sample))])
    return max(findings, key=lambda finding: ("pass", "warning", "stop").index(finding.status))


def _overall(sample: Sample, stated: Floats | float) -> Finding:
    instead = 'set it to "fit"'
    if not isinstance(stated, np.ndarray):
        sample = replace(sample, chance=np.full(len(sample.rows), stated))
        instead = "leave it out to use the share treated"
    everyone = np.ones(len(sample.rows), dtype=bool)
    treated, expected = sample.shares(everyone)
    surprise = sample.surprise(everyone)
    seen = (
        f"{sample.experiment.origin.subject('propensity')} says that {expected:.2%} of rows are "
        f"treated, and {treated:.2%} were{_by_weight(sample)}."
    )
    if surprise < UNLIKELY:
        return Finding(_CHECK, "pass", f"{seen} Chance explains that.")
    large = abs(sample.excess.sum()) >= _LARGE_OVERALL * sample.spread.sum()
    message = f"{seen} {_ADVICE.format(instead)}"
    return Finding(_CHECK, "stop" if large and surprise > CERTAIN else "warning", message)


def _along(sample: Sample, column: Column) -> Finding | None:
    """Errors in opposite directions cancel in the total, but not in a cutoff's gain."""
    group = most_lopsided(sample, column, 2, against_rest=False)
    if group is None or group.surprise < UNLIKELY:
        return None
    message = (
        f"{sample.experiment.origin.subject('propensity')} does not match the assignment. Where "
        f"{inline(group.subject)} is {group.rule}, it says that {group.expected:.1%} of rows are "
        f"treated, and {group.treated:.1%} were{_by_weight(sample)}. "
    ) + _ADVICE.format('set it to "fit"')
    stops = group.size >= _LARGE_IN_PART and group.surprise > CERTAIN
    return Finding(_CHECK, "stop" if stops else "warning", message)


def _by_weight(sample: Sample) -> str:
    return "" if sample.experiment.weight is None else ", by weight"
