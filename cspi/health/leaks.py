"""Inputs that know something which could not be known before the treatment."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from cspi.arrays import Bools, Floats, Ints
from cspi.data.origin import subject_of
from cspi.health.finding import Finding, Status, found
from cspi.health.groups import SampledColumn, covariates_of, score_of
from cspi.health.sample import UNLIKELY, Sample
from cspi.inference.guard import LEAST_EVENTS

_ROWS_FOR_ORDER = 2_000
_LEAST_STEPS_IN_ORDER = 20
# The best measure from before the treatment is still wrong now and then. A leak all but never is.
_MOST_MISMATCHED = 0.005
_LEAST_UNEXPLAINED = 1e-4
_SUSPECT_CORRELATION = 0.2
_TELLING_CORRELATION = 0.3
_SURE_Z = 4.0


def outcome_given_away(sample: Sample) -> Finding:
    """Look for a copy of the outcome, or of a guardrail: adjusting for one hides any harm to it."""
    experiment, rails = sample.experiment, sample.experiment.guardrails
    metrics = {experiment.origin.subject("outcome"): experiment.outcome}
    metrics |= {subject_of("guardrail", name): values for name, values in rails.items()}
    leaks = [
        leak | {"metric": metric}
        for metric, values in metrics.items()
        for leak in _copies_of(sample.take(values), sample)
    ]
    if leaks:
        return found("outcome leak", "stop", "outcome_leak", leaks=leaks[:3])
    return found("outcome leak", "pass", "no_outcome_leak", guardrails=len(rails))


def _copies_of(outcome: Floats, sample: Sample) -> Iterator[dict[str, Any]]:
    """Each column that orders the rows as an outcome does, or marks where it has one value."""
    some = np.arange(0, len(outcome), len(outcome) // _ROWS_FOR_ORDER + 1)
    in_order = some[np.argsort(outcome[some])]
    patterns = list(_common_values(outcome, some))
    for column in chain([score_of(sample)], covariates_of(sample)):
        if marked := [(value, rows) for value, rows in patterns if _marks(column.values, rows)]:
            value, rows = marked[0]
            yield {"column": column.subject, "value": value, "rows": rows.sum()}
        elif _keeps_order(column, in_order):
            yield {"column": column.subject}


def _common_values(outcome: Floats, some: Ints) -> Iterator[tuple[float, Bools]]:
    """The outcome's two commonest values, such as no spend, and the rows that hold each."""
    values, counts = np.unique(outcome[some], return_counts=True)
    for value in values[np.argsort(-counts)[:2]]:
        rows = outcome == value
        if LEAST_EVENTS <= np.count_nonzero(rows) <= len(rows) - LEAST_EVENTS:
            yield float(value), rows


def _marks(values: Floats, rows: Bools) -> bool:
    """Whether a column takes one value on these rows and never elsewhere."""
    some = np.sort(values[np.flatnonzero(rows)[:9]])
    usual = some[len(some) // 2]
    matches = np.isnan(values) if np.isnan(usual) else values == usual
    size = np.count_nonzero(rows)
    return bool(np.count_nonzero(matches != rows) <= _MOST_MISMATCHED * min(size, len(rows) - size))


def _keeps_order(column: SampledColumn, in_order: Ints) -> bool:
    if column.levels is not None:
        return False
    values = column.values[in_order]
    steps = np.diff(values[~np.isnan(values)])
    fewer, more = sorted([np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)])
    return bool(fewer == 0 and more >= _LEAST_STEPS_IN_ORDER)


def in_sample_predictions(sample: Sample) -> Finding | None:
    """Look for predictions that were fitted on these very rows.

    A model that has seen a row leans towards its outcome, and the other arm's model does not. So
    the residual follows the gap between the two, which for honest predictions it does not.
    """
    experiment = sample.experiment
    if experiment.predictions is None:
        return None
    outcome, (control, treated) = sample.take(experiment.outcome), experiment.predictions
    effect = sample.take(treated) - sample.take(control)
    residual = outcome - sample.take(control) - sample.treatment * effect
    if residual @ residual < _LEAST_UNEXPLAINED * outcome.var() * len(outcome):
        return found("predictions", "stop", "exact_predictions")
    (weaker, weaker_z), (stronger, stronger_z) = sorted(
        _correlation(residual[arm], sign * effect[arm])
        for arm, sign in ((sample.treatment, 1), (~sample.treatment, -1))
    )
    # An honest model that is too timid can lean as well, but seldom in both arms.
    if stronger < _SUSPECT_CORRELATION or stronger_z < _SURE_Z or weaker_z < _SURE_Z / 2:
        return found("predictions", "pass", "honest_predictions")
    status: Status = "stop" if weaker >= _TELLING_CORRELATION and weaker_z >= _SURE_Z else "doubt"
    return found("predictions", status, "in_sample_predictions", weaker=weaker, stronger=stronger)


def _correlation(first: Floats, second: Floats) -> tuple[float, float]:
    """A correlation and its z statistic, in a form that one outlier cannot make large."""
    first, second = first - first.mean(), second - second.mean()
    products = first * second
    if not (noise := np.linalg.norm(products)):
        return 0.0, 0.0
    total = products.sum()
    return float(total / np.linalg.norm(first) / np.linalg.norm(second)), float(total / noise)


def cost_of_treated_only(sample: Sample) -> Finding | None:
    cost = sample.experiment.cost
    if not isinstance(cost, np.ndarray):
        return None
    subject, charged = sample.experiment.origin.subject("cost"), sample.take(cost) != 0
    treated, control = charged[sample.treatment].mean(), charged[~sample.treatment].mean()
    if control >= treated / 10 or sample.surprise(charged - charged.mean()) < UNLIKELY:
        return found("cost", "pass", "cost_of_all", subject=subject)
    seen = {"subject": subject, "treated": treated, "control": control}
    return found("cost", "stop", "cost_of_treated", **seen)
