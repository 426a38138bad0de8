"""Inputs that know something which could not be known before the treatment."""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from cspi.arrays import Bools, Floats, Ints
from cspi.health.finding import Finding
from cspi.health.groups import Column, covariates_of, score_of
from cspi.health.sample import UNLIKELY, Sample
from cspi.inference.guard import LEAST_EVENTS
from cspi.text import inline, quote

_ROWS_FOR_ORDER = 2_000
_LEAST_STEPS_IN_ORDER = 20
# The best measure from before the treatment is still wrong now and then. A leak all but never is.
_MOST_MISMATCHED = 0.005
_LEAST_UNEXPLAINED = 1e-4
_SUSPECT_CORRELATION = 0.2
_TELLING_CORRELATION = 0.3
_SURE_Z = 4.0


def outcome_given_away(sample: Sample) -> Finding:
    """Guardrails count too: adjusting for a copy of one hides any harm to it."""
    experiment = sample.experiment
    metrics = {inline(experiment.origin.subject("outcome")): experiment.outcome} | {
        f"the guardrail {quote(name)}": values for name, values in experiment.guardrails.items()
    }
    leaks = [
        f"{column} gives away {metric}: {how}."
        for metric, values in metrics.items()
        for column, how in _copies_of(sample.take(values), sample)
    ]
    if not leaks:
        rails = " or a guardrail" if experiment.guardrails else ""
        return Finding("outcome leak", "pass", f"No column gives away the outcome{rails}.")
    return Finding(
        "outcome leak",
        "stop",
        f"{' '.join(leaks[:3])} Adjusting for something measured after the treatment distorts "
        "its effect. Use only columns that were known before the treatment was assigned.",
    )


def _copies_of(outcome: Floats, sample: Sample) -> Iterator[tuple[str, str]]:
    """Each column that is an exact function of an outcome, or marks where it is zero; and how."""
    some = np.arange(0, len(outcome), len(outcome) // _ROWS_FOR_ORDER + 1)
    in_order = some[np.argsort(outcome[some])]
    patterns = list(_common_values(outcome, some))
    for column in chain([score_of(sample)], covariates_of(sample)):
        if marked := [(value, rows) for value, rows in patterns if _marks(column.values, rows)]:
            value, rows = marked[0]
            how = f"it tells apart the {rows.sum():,} rows checked in which that is {value:,.6g}"
            yield column.subject, how
        elif _keeps_order(column, in_order):
            yield column.subject, "the two put the rows in exactly the same or the opposite order"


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


def _keeps_order(column: Column, in_order: Ints) -> bool:
    if column.levels is not None:
        return False
    values = column.values[in_order]
    steps = np.diff(values[~np.isnan(values)])
    fewer, more = sorted([np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)])
    return bool(fewer == 0 and more >= _LEAST_STEPS_IN_ORDER)


def in_sample_predictions(sample: Sample) -> Finding | None:
    """A model that has seen a row leans towards its outcome, and the other arm's model does not.

    So what is left of the outcome follows the gap between the two. For honest predictions it
    does not, or goes the other way.
    """
    experiment = sample.experiment
    if experiment.predictions is None:
        return None
    outcome, (control, treated) = sample.take(experiment.outcome), experiment.predictions
    effect = sample.take(treated) - sample.take(control)
    residual = outcome - sample.take(control) - sample.treatment * effect
    remedy = (
        "Predictions fitted on these rows hide noise, so the bounds come out too narrow. Predict "
        "each row with a model that never saw it, or leave the predictions out."
    )
    if residual @ residual < _LEAST_UNEXPLAINED * outcome.var() * len(outcome):
        message = f"The predictions match the outcome almost exactly. {remedy}"
        return Finding("predictions", "stop", message)
    (weaker, weaker_z), (stronger, stronger_z) = sorted(
        _correlation(residual[arm], sign * effect[arm])
        for arm, sign in ((sample.treatment, 1), (~sample.treatment, -1))
    )
    # An honest model that is too timid can lean as well, but seldom in both arms.
    if stronger < _SUSPECT_CORRELATION or stronger_z < _SURE_Z or weaker_z < _SURE_Z / 2:
        return Finding("predictions", "pass", "The predictions show no sign of being in-sample.")
    return Finding(
        "predictions",
        "stop" if weaker >= _TELLING_CORRELATION and weaker_z >= _SURE_Z else "warning",
        "The predictions look in-sample: the one for a row's own arm leans towards the row's "
        f"outcome (correlations of {weaker:.2f} and {stronger:.2f} in the two arms, where none is "
        f"expected). {remedy}",
    )


def _correlation(first: Floats, second: Floats) -> tuple[float, float]:
    """With its z statistic, in a form that one outlier cannot make large."""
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
        return Finding("cost", "pass", f"{subject} does not look like a record of what was paid.")
    return Finding(
        "cost",
        "stop",
        f"{subject} is charged to {treated:.0%} of treated rows and {control:.0%} of controls, so "
        "treating the controls would look free. Give what treatment would cost for every row, "
        "or its average as one number.",
    )
