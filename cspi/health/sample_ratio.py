"""Whether as many rows were treated as the stated propensity says."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np

from cspi.arrays import Floats
from cspi.design.question import Problem
from cspi.health.finding import Finding, Status, found
from cspi.health.groups import SampledColumn, most_lopsided, score_of
from cspi.health.sample import CERTAIN, UNLIKELY, Sample, draw_sample, usable_rows

ROWS_FOR_THE_TOTAL = 1_000_000
# Errors in log odds: 52.5% for 50% overall, and 56% in one part. A propensity that the user has
# modelled is never quite right everywhere, and the outcome models absorb a small error.
_LARGE_OVERALL = 0.1
_LARGE_IN_PART = 0.25


def check(problem: Problem, sample: Sample) -> Finding | None:
    """Check the total, and a propensity column along itself and the score. Tell the worst."""
    stated = problem.experiment.propensity
    if stated is None or isinstance(stated, str):
        return None
    is_all = len(sample.rows) == np.count_nonzero(usable_rows(problem))
    findings = [_overall(sample if is_all else draw_sample(problem, ROWS_FOR_THE_TOTAL), stated)]
    if isinstance(stated, np.ndarray):
        propensity = SampledColumn(problem.experiment.origin.subject("propensity"), sample.chance)
        findings += filter(None, [_along(sample, propensity), _along(sample, score_of(sample))])
    return max(findings, key=lambda finding: get_args(Status).index(finding.status))


def _overall(sample: Sample, stated: Floats | float) -> Finding:
    code = "ratio_off_column"
    if not isinstance(stated, np.ndarray):
        code, sample = "ratio_off_number", replace(sample, chance=np.full(len(sample.rows), stated))
    everyone = np.ones(len(sample.rows), dtype=bool)
    (treated, expected), surprise = sample.shares(everyone), sample.surprise(everyone)
    if surprise < UNLIKELY:
        return _found(sample, "pass", "ratio_as_stated", treated=treated, expected=expected)
    large = abs(sample.excess.sum()) >= _LARGE_OVERALL * sample.spread.sum()
    status: Status = "stop" if large and surprise > CERTAIN else "warning"
    return _found(sample, status, code, treated=treated, expected=expected)


def _along(sample: Sample, column: SampledColumn) -> Finding | None:
    """Follow the share along a column. Errors that cancel in the total still bias a gain."""
    group = most_lopsided(sample, column, 2, against_rest=False)
    if group is None or group.surprise < UNLIKELY:
        return None
    stops = group.size >= _LARGE_IN_PART and group.surprise > CERTAIN
    return _found(sample, "stop" if stops else "warning", "ratio_off_in_part", **vars(group))


def _found(sample: Sample, status: Status, code: str, **numbers: Any) -> Finding:
    propensity = sample.experiment.origin.subject("propensity")
    weighted = sample.experiment.weight is not None
    return found("sample ratio", status, code, propensity=propensity, weighted=weighted, **numbers)
