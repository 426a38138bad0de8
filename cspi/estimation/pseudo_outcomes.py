"""Each row's pseudo-outcome, or doubly robust score: a noisy, unbiased reading of a move's gain.

A move takes a row from today's arm to another. With two arms each row has one, and its values are
vectors. With K treated arms they are K × rows, in the order of `destinations`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspi.arrays import ArmNumbers, Bools, Floats, Ints
from cspi.design.question import Problem
from cspi.estimation import strata
from cspi.estimation.nuisance.fitting import Nuisance, metric_values
from cspi.policy.candidates import destinations

# A fitted chance below this is raised to it, and the row's overlap counts as weak.
_LEAST_FITTED_CHANCE = 0.01


@dataclass(frozen=True, eq=False)
class MetricTerms:
    """One metric, turned so that more is better and with any cost taken off.

    A move's pseudo-outcome is its `modelled_effect` plus the `residual` times its `leverage`.
    """

    observed: Floats
    residual: Floats
    modelled_effect: Floats
    pseudo_outcome: Floats


@dataclass(frozen=True, eq=False)
class PseudoOutcomes:
    """The rows of one side, ready to be summed.

    Attributes:
        arm: The arm that each row was in.
        start: The arm that each move leaves, and `end` the one that it goes to.
        chances: Of each arm.
        leverage: 1/e for a row that was in the move's end arm, -1/e in its start arm, else 0.
        unit: Numbers the independent units, which are clusters or hold them whole.
        in_whole_stratum: The rows whose unit is a stratum, or None if there are no such units.
    """

    bins: Ints
    arm: ArmNumbers
    start: ArmNumbers
    end: ArmNumbers
    chances: Sequence[Any]
    leverage: Floats
    weight: Floats | None
    cluster: Ints | None
    unit: Ints | None
    in_whole_stratum: Bools | None
    no_overlap: Bools
    weak_overlap: Bools
    metrics: tuple[MetricTerms, ...]


def pseudo_outcomes(
    problem: Problem,
    nuisance: Nuisance,
    *,
    use_outcome_models: bool = True,
    from_control: bool = False,
    stratum_totals: Floats | None = None,
) -> PseudoOutcomes:
    """Work out one side's pseudo-outcomes.

    Args:
        use_outcome_models: Without them, these are HCPI's inverse-propensity terms.
        from_control: Start every move at the control, which gives each arm's effect.
        stratum_totals: For a part of a side, the `strata.residual_totals` of the whole.
    """
    experiment, side = problem.experiment, nuisance.side
    bins, arm = side.take(problem.bins), side.take(experiment.arm)
    arms = len(problem.question.labels)
    start = problem.question.candidates.moves(bins).today * np.int8(not from_control)
    end = 1 - start if arms == 2 else destinations(start, arms - 1)

    def change(by_arm: Sequence[Any]) -> Any:
        if arms == 2:
            return (by_arm[1] - by_arm[0]) * (end - start)
        return pick(by_arm, end) - pick(by_arm, start)

    def of_move(by_arm: Sequence[Any]) -> Any:
        if arms == 2 or not any(rows.any() for rows in by_arm):
            return by_arm[0] | by_arm[1]
        return pick(by_arm, start) | pick(by_arm, end)

    ruled_out = [side.take(rows) for rows in problem.assignment.ruled_out]
    chances, weak = _chances(problem, nuisance, ruled_out)
    leverage = change([(arm == number) / chance for number, chance in enumerate(chances)])
    costs = [0.0, *map(side.take_any, experiment.costs)]

    predictions, residuals = _predictions(problem, nuisance, use_outcome_models)
    if use_outcome_models and strata.needs_adjusting(problem):
        shifts = strata.shifts(problem, side, residuals, stratum_totals)
        predictions = [list(own + shift) for own, shift in zip(predictions, shifts, strict=True)]
        residuals = [own - pick(shift, arm) for own, shift in zip(residuals, shifts, strict=True)]
    metrics = []
    for metric, values in enumerate(metric_values(problem)):
        effect = change(predictions[metric])
        residual = residuals[metric]
        if problem.question.signs[metric] < 0:
            effect, residual = -effect, -residual
        if metric == 0 and problem.question.has_cost:
            effect -= change(costs)
        metrics.append(
            MetricTerms(side.take(values), residual, effect, effect + residual * leverage)
        )

    return PseudoOutcomes(
        bins=bins,
        arm=arm,
        start=start,
        end=end,
        chances=chances,
        leverage=leverage,
        weight=side.take_any(experiment.weight),
        cluster=side.take_any(experiment.cluster),
        unit=side.take_any(problem.assignment.unit),
        in_whole_stratum=side.take_any(problem.assignment.in_whole_stratum),
        no_overlap=of_move(ruled_out),
        weak_overlap=of_move(weak),
        metrics=tuple(metrics),
    )


def stratum_totals(problem: Problem, nuisance: Nuisance) -> Floats:
    """A part's share of what `pseudo_outcomes` needs to know of the whole side."""
    return strata.residual_totals(problem, nuisance.side, _predictions(problem, nuisance, True)[1])


def _predictions(
    problem: Problem, nuisance: Nuisance, use_outcome_models: bool
) -> tuple[list[Sequence[Floats]], list[Floats]]:
    """Each metric's predictions by arm, and its residuals."""
    side, arms = nuisance.side, len(problem.question.labels)
    arm, predictions, residuals = side.take(problem.experiment.arm), [], []
    for metric, values in enumerate(metric_values(problem)):
        modelled = nuisance.outcomes(metric, arms) if use_outcome_models else None
        by_arm: Sequence[Floats] = modelled or (np.zeros(len(arm)),) * arms
        predictions.append(by_arm)
        residuals.append(side.take(values) - pick(by_arm, arm))
    return predictions, residuals


def _chances(
    problem: Problem, nuisance: Nuisance, ruled_out: Sequence[Bools]
) -> tuple[list[Any], list[Bools]]:
    """Each arm's chance, and the rows in which a fitted one had to be clipped."""
    if (known := problem.assignment.chances) is not None:
        # No rule that needs an arm where it is ruled out is ever used, so any chance will do there.
        chances = [
            np.where(out, 0.5, chance) if np.ndim(chance) else chance or 0.5
            for chance, out in zip(map(nuisance.side.take_any, known), ruled_out, strict=True)
        ]
        return chances, [np.zeros(len(nuisance.side.rows), dtype=bool)] * len(known)
    rows = problem.assignment.counts.rows.sum(axis=0)
    least = min(_LEAST_FITTED_CHANCE, rows.min() / rows.sum() / 5)
    fitted = nuisance.chances(len(rows))
    return [np.clip(each, least, 1 - least) for each in fitted], [each < least for each in fitted]


def pick(by_arm: Any, arm: ArmNumbers) -> Any:
    """Take for each row the value of the arm that is named for it."""
    if len(by_arm) == 2:
        return by_arm[0] + arm * (by_arm[1] - by_arm[0])
    table = np.array(np.broadcast_arrays(*by_arm))
    if table.ndim == 1:
        return table[arm]
    return table.take(arm.astype(np.intp) * table.shape[1] + np.arange(table.shape[1]))
