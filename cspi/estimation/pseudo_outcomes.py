"""Each row's pseudo-outcome, or doubly robust score: a noisy, unbiased reading of its effect."""

from dataclasses import dataclass

import numpy as np

from cspi.arrays import Bools, Floats, Ints
from cspi.design.question import Problem
from cspi.estimation.nuisance.fitting import PROPENSITY, Nuisance, metric_values

# A fitted propensity nearer than this to 0 or 1 is clipped, and the row's overlap counts as weak.
_FITTED_PROPENSITY_LIMIT = 0.01


@dataclass(frozen=True, eq=False)
class MetricTerms:
    """One metric, turned so that more is better and with any cost taken off.

    The pseudo-outcome is `modelled_effect + residual * inverse_propensity`.
    """

    observed: Floats
    modelled_effect: Floats
    residual: Floats
    pseudo_outcome: Floats


@dataclass(frozen=True, eq=False)
class PseudoOutcomes:
    """The rows of one side, ready to be summed."""

    bins: Ints
    treatment: Bools
    weight: Floats | None
    cluster: Ints | None
    propensity: Floats | float
    inverse_propensity: Floats
    no_overlap: Bools
    weak_overlap: Bools
    metrics: tuple[MetricTerms, ...]


def pseudo_outcomes(
    problem: Problem, nuisance: Nuisance, *, use_outcome_models: bool = True
) -> PseudoOutcomes:
    """Work out one side's pseudo-outcomes. Without outcome models they are HCPI's terms."""
    experiment, goal, side = problem.experiment, problem.question.goal, nuisance.side
    treatment = side.take(experiment.treatment)
    no_overlap = side.take(problem.assignment.no_overlap)
    propensity, weak = _propensity(problem, nuisance, no_overlap)
    # 1/e for a treated row and -1/(1-e) for a control.
    inverse_propensity = 1 / (propensity - ~treatment)
    cost = (
        side.take(experiment.cost) if isinstance(experiment.cost, np.ndarray) else experiment.cost
    )
    turned = [goal.lower_is_better, *(guardrail.lower_is_better for guardrail in goal.guardrails)]

    metrics = []
    for metric, values in enumerate(metric_values(problem)):
        observed = side.take(values)
        predicted = nuisance.outcomes(metric) if use_outcome_models else None
        control, treated = predicted or (np.zeros(len(observed)),) * 2
        effect = treated - control
        residual = observed - control - treatment * effect
        if turned[metric]:
            effect, residual = -effect, -residual
        if metric == 0:
            effect -= cost
        metrics.append(
            MetricTerms(observed, effect, residual, effect + residual * inverse_propensity)
        )

    return PseudoOutcomes(
        bins=side.take(problem.bins),
        treatment=treatment,
        weight=None if experiment.weight is None else side.take(experiment.weight),
        cluster=None if experiment.cluster is None else side.take(experiment.cluster),
        propensity=propensity,
        inverse_propensity=inverse_propensity,
        no_overlap=no_overlap,
        weak_overlap=weak,
        metrics=tuple(metrics),
    )


def _propensity(
    problem: Problem, nuisance: Nuisance, no_overlap: Bools
) -> tuple[Floats | float, Bools]:
    known = problem.assignment.propensity
    if known is None:
        share = problem.assignment.share_of_rows
        limit = min(_FITTED_PROPENSITY_LIMIT, share / 5, (1 - share) / 5)
        fitted = nuisance.predictions[PROPENSITY]
        clipped = np.clip(fitted, limit, 1 - limit)
        return clipped, clipped != fitted
    if isinstance(known, np.ndarray):
        # No cutoff that moves a row without overlap is ever used, so any finite value will do.
        known = np.where(no_overlap, 0.5, nuisance.side.take(known))
    return known, np.zeros(len(no_overlap), dtype=bool)
