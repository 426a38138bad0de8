"""Whether treatment was assigned as stated: in the right share, whatever the other columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, get_args

import numpy as np
from scipy.special import entr

from cspi.arrays import Floats
from cspi.data.origin import subject_of
from cspi.design.question import Problem
from cspi.health import moved
from cspi.health.finding import Finding, Status, found
from cspi.health.groups import Lopsided, SampledColumn, covariates_of, most_lopsided, score_of
from cspi.health.mistaken import likely_mistake
from cspi.health.sample import CERTAIN, UNLIKELY, Sample, draw_sample, usable_rows
from cspi.text import quote

ROWS_FOR_THE_TOTAL = 1_000_000
# Errors in log odds: 52.5% for 50% overall, and 56% in one part. A propensity that the user has
# modelled is never quite right everywhere, and the outcome models absorb a small error.
_LARGE_OVERALL = 0.1
_LARGE_IN_PART = 0.25
# Gaps between the shares of the two arms that fall in a group. The first is what a normal
# covariate shows when the arms' means are half a standard deviation apart.
_LARGE_GAP = 0.2
_TELLS_ALL = 0.95


def sample_ratio(problem: Problem, sample: Sample) -> Finding | None:
    """Check the total, and a propensity column along itself and the score. Tell the worst."""
    stated = problem.experiment.propensity
    if not isinstance(stated, float | np.ndarray):
        return None
    is_all = len(sample.rows) == np.count_nonzero(usable_rows(problem))
    findings = [_overall(sample if is_all else draw_sample(problem, ROWS_FOR_THE_TOTAL), stated)]
    if isinstance(stated, np.ndarray):
        propensity = SampledColumn(problem.experiment.origin.subject("propensity"), sample.chance)
        findings += filter(None, [_along(sample, propensity), _along(sample, score_of(sample))])
    worst = max(findings, key=lambda finding: get_args(Status).index(finding.status))
    if worst.status != "pass" and (code := likely_mistake(problem.experiment)):
        origin = problem.experiment.origin
        arms = {"control": quote(origin.labels[0]), "arm": quote(origin.labels[1])}
        return _of_ratio(sample, worst.status, code, **arms, dropped=list(origin.other_arms))
    return worst


def _overall(sample: Sample, stated: Floats | float) -> Finding:
    code = "ratio_off_column"
    if not isinstance(stated, np.ndarray):
        code, sample = "ratio_off_number", replace(sample, chance=np.full(len(sample.rows), stated))
    everyone = np.ones(len(sample.rows), dtype=bool)
    (treated, expected), surprise = sample.shares(everyone), sample.surprise(everyone)
    if surprise < UNLIKELY:
        return _of_ratio(sample, "pass", "ratio_as_stated", treated=treated, expected=expected)
    large = abs(sample.excess.sum()) >= _LARGE_OVERALL * sample.spread.sum()
    status: Status = "stop" if large and surprise > CERTAIN else "doubt"
    return _of_ratio(sample, status, code, treated=treated, expected=expected)


def _along(sample: Sample, column: SampledColumn) -> Finding | None:
    """Follow the share along a column. Errors that cancel in the total still bias a gain."""
    group = most_lopsided(sample, column, 2, against_rest=False)
    if group is None or group.surprise < UNLIKELY:
        return None
    stops = group.size >= _LARGE_IN_PART and group.surprise > CERTAIN
    return _of_ratio(sample, "stop" if stops else "warning", "ratio_off_in_part", **vars(group))


def _of_ratio(sample: Sample, status: Status, code: str, **numbers: Any) -> Finding:
    propensity = sample.experiment.origin.subject("propensity")
    weighted = sample.experiment.weight is not None
    return found("sample ratio", status, code, propensity=propensity, weighted=weighted, **numbers)


def balance(sample: Sample, *, propensity_is_wrong: bool) -> Iterator[Finding]:
    """Check that neither the score nor a covariate tells who was treated, or was moved by it."""
    experiment = sample.experiment
    by_column = isinstance(experiment.propensity, np.ndarray)
    if by_column and propensity_is_wrong:
        return
    covariates = experiment.covariates.shape[1] + len(experiment.challengers)
    score, prognosis, groups = experiment.origin.subject("score"), moved.Prognosis(sample), []
    for column in chain([score_of(sample)], covariates_of(sample)):
        prognosis.add(column)
        if group := most_lopsided(sample, column, covariates + 1, against_rest=True):
            groups.append(group)
    if experiment.predictions is not None:
        prognosis.add(SampledColumn("The predictions", sample.take(experiment.predictions[0])))
    scores = [score, *(subject_of("challenger", name) for name in experiment.challengers)]
    doubts = list(moved.check(sample, scores, groups, prognosis))
    # The sample ratio has already followed a propensity column along the score.
    groups = [group for group in groups if not (by_column and group.subject == score)]
    telling = [group for group in groups if group.subject != score and _tells_all(sample, group)]
    if telling:
        yield found("treatment leak", "stop", "treatment_leak", **_numbers(telling))
    elif covariates:
        yield found("treatment leak", "pass", "no_treatment_leak")
    if isinstance(experiment.propensity, str):
        yield found("balance", "warning", "not_randomised")
    elif covariates or not by_column:
        finding = _imbalance([group for group in groups if group not in telling], by_column)
        if finding.status != "pass" or not telling:  # Beside a leak, a pass would be false.
            yield finding
        if finding.status == "stop":
            return
    if not telling:
        yield from doubts


def _tells_all(sample: Sample, group: Lopsided) -> bool:
    """Whether a group is all but one whole arm, which only one way to deal the arms would give."""
    if group.size < _TELLS_ALL:
        return False
    units = len(sample.rows) if sample.cluster is None else len(np.unique(sample.cluster))
    share = sample.treatment.mean()
    ways = units * (entr(share) + entr(1 - share))
    return bool(max(group.surprise, ways - group.search) > CERTAIN)


def _imbalance(groups: Sequence[Lopsided], by_column: bool) -> Finding:
    groups = sorted(
        (group for group in groups if group.surprise > UNLIKELY),
        key=lambda group: (group.surprise > CERTAIN, group.size),
        reverse=True,
    )
    if not groups:
        return found("balance", "pass", "balanced", by_column=by_column)
    seen = _numbers(groups) | {"by_column": by_column}
    if groups[0].surprise > CERTAIN and groups[0].size >= _LARGE_GAP:
        return found("balance", "stop", "certain_imbalance", **seen)
    return found("balance", "warning", "unlikely_imbalance", **seen)


def _numbers(groups: Sequence[Lopsided]) -> dict[str, Any]:
    """The first group in full, and the columns of the others."""
    return vars(groups[0]) | {"others": [group.subject for group in groups[1:]]}
