"""Which models a review needs, fitted on each side of the split."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cspi.arrays import Floats
from cspi.design.question import Problem
from cspi.design.split import Side, SideName, Split
from cspi.errors import InputError
from cspi.estimation.nuisance.base import Learner
from cspi.estimation.nuisance.crossfit import CrossFit, CrossFitter, Target
from cspi.estimation.nuisance.features import Encoding
from cspi.estimation.nuisance.linear import fit_linear
from cspi.settings import broken_rules

# Told how many fits are done, and how many there are.
Progress = Callable[[int, int], None]

PROPENSITY = "propensity"
_ARMS = {"control": False, "treated": True}


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Out-of-fold predictions for the rows of one side, by target name, and the fits behind them.

    Targets are "outcome/control" and "outcome/treated", the same for "guardrail-1" and so on,
    and "propensity" where that is fitted.
    """

    side: Side
    predictions: Mapping[str, Floats]
    fits: tuple[CrossFit, ...] = ()
    encoding: Encoding | None = None

    def outcomes(self, metric: int) -> tuple[Floats, Floats] | None:
        """A metric's predictions without and with treatment, or None if it has no model."""
        control, treated = (self.predictions.get(_name(metric, arm)) for arm in _ARMS)
        return None if control is None or treated is None else (control, treated)


def metric_values(problem: Problem) -> list[Floats]:
    guardrails = problem.question.goal.guardrails
    experiment = problem.experiment
    return [experiment.outcome, *(experiment.guardrails[rail.name] for rail in guardrails)]


def needs_fitting(problem: Problem) -> bool:
    return bool(_targets(problem, outcomes=True))


def given_predictions(problem: Problem, side: Side) -> Nuisance:
    """The user's own predictions of the outcome, if there are any."""
    given = zip(_ARMS, problem.experiment.predictions or (), strict=False)
    return Nuisance(side, {_name(0, arm): side.take(values) for arm, values in given})


def fit_sides(
    problem: Problem,
    split: Split,
    learner: Learner,
    *,
    outcome_models_in_split: bool = True,
    progress: Progress | None = None,
) -> dict[SideName, Nuisance]:
    """Cross-fit inside each side, so that no test outcome reaches selection through a model."""
    if not needs_fitting(problem):
        return {name: given_predictions(problem, side) for name, side in split.items()}
    experiment = problem.experiment
    sizes = {name: len(side.rows) for name, side in split.items()}
    targets = targets_by_side(problem, sizes, learner, outcome_models_in_split)
    encoding = Encoding.learn(experiment)
    fitter = CrossFitter(
        learner, encoding, encoding.encode(experiment), experiment.weight, problem.question.seed
    )
    total = problem.question.options.folds * sum(map(len, targets.values()))
    done = itertools.count(1)

    def on_fit() -> None:
        if progress:
            progress(next(done), total)

    fits = {name: fitter.fit(split[name], wanted, on_fit) for name, wanted in targets.items()}
    return nuisances_from(problem, split, fits, encoding)


def targets_by_side(
    problem: Problem, sizes: Mapping[SideName, int], learner: Learner, outcome_models_in_split: bool
) -> dict[SideName, list[Target]]:
    """What to fit on sides with these numbers of rows. "all" is left out where it can borrow."""
    borrow = outcome_models_in_split and _refit_is_needless(sizes, learner)
    return {
        name: _targets(problem, outcomes=outcome_models_in_split or name == "all")
        for name in sizes
        if not (borrow and name == "all")
    }


def nuisances_from(
    problem: Problem, split: Split, fits: Mapping[SideName, Sequence[CrossFit]], encoding: Encoding
) -> dict[SideName, Nuisance]:
    nuisances = {}
    for name, side_fits in fits.items():
        predictions = {fit.target.name: fit.predictions for fit in side_fits}
        predictions |= given_predictions(problem, split[name]).predictions
        nuisances[name] = Nuisance(split[name], predictions, tuple(side_fits), encoding)
    if "all" not in nuisances:
        nuisances["all"] = _borrowed(problem, split, nuisances)
    return nuisances


def _name(metric: int, arm: str) -> str:
    return f"guardrail-{metric}/{arm}" if metric else f"outcome/{arm}"


def _targets(problem: Problem, *, outcomes: bool) -> list[Target]:
    experiment = problem.experiment
    targets = [
        Target(_name(metric, arm), values, among=experiment.treatment == treated)
        for metric, values in enumerate(metric_values(problem))
        if outcomes and (metric or experiment.predictions is None)
        for arm, treated in _ARMS.items()
    ]
    if problem.assignment.propensity is None:
        treatment = experiment.treatment.astype(float)
        overlap = ~problem.assignment.no_overlap
        targets.append(Target(PROPENSITY, treatment, among=overlap, is_propensity=True))
    return targets


def _refit_is_needless(sizes: Mapping[SideName, int], learner: Learner) -> bool:
    """Whether the sides are so large that a refit on all rows would learn next to nothing more."""
    if "test" not in sizes or learner.enough_rows is None:
        return False
    return min(sizes["tune"], sizes["test"]) >= learner.enough_rows


def _borrowed(problem: Problem, split: Split, nuisances: Mapping[SideName, Nuisance]) -> Nuisance:
    """Predictions for all rows, from those that each side already has."""
    predictions = {}
    for name in nuisances["test"].predictions:
        predictions[name] = np.empty(len(problem.experiment))
        for nuisance in nuisances.values():
            predictions[name][nuisance.side.rows] = nuisance.predictions[name]
    return Nuisance(split["all"], predictions)


def find_learner(learner: object) -> Learner:
    if problems := broken_rules(learner=learner):
        raise InputError(*problems)
    if not isinstance(learner, str):
        from cspi.estimation.nuisance.estimator import fit_estimator

        return Learner(type(learner).__name__, partial(fit_estimator, learner))
    return (
        Learner("linear", fit_linear, enough_rows=200_000) if learner == "linear" else _lightgbm()
    )


def _lightgbm() -> Learner:
    try:
        from cspi.estimation.nuisance.boosting import fit_boosted
    except OSError as error:
        raise InputError(
            f"LightGBM could not be loaded ({error}). Install the OpenMP runtime (libgomp1 on "
            "Debian, libomp on macOS), or choose the learner 'linear'."
        ) from error
    return Learner("lightgbm", fit_boosted, enough_rows=100_000)
