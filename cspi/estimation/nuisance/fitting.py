"""Which models a review needs, fitted on each side of the split."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cspi.arrays import Floats
from cspi.declaration import problems_with
from cspi.design.question import Problem, Question
from cspi.design.split import Side, SideName, Split, draw_split, unsplit
from cspi.errors import InputError
from cspi.estimation.nuisance.base import Learner, Model
from cspi.estimation.nuisance.crossfit import CrossFit, CrossFitter, Target
from cspi.estimation.nuisance.features import Encoding
from cspi.estimation.nuisance.linear import fit_linear
from cspi.settings import Settings

# Told how many fits are done, and how many there are.
Progress = Callable[[int, int], None]
# By side, target and fold.
Models = Mapping[SideName, Mapping[str, Mapping[int, Model]]]

PROPENSITY = "propensity"
_LEAN_LEARNING_RATE = 0.3
_LEAN_TREES, _LEAN_POOLED_TREES = 30, 45


@dataclass(frozen=True, eq=False)
class Nuisance:
    """Out-of-fold predictions for the rows of one side, by target name, and the fits behind them.

    Targets are "outcome/control" and "outcome/treated", the same for "guardrail-1" and so on,
    and "propensity" where that is fitted. Several treated arms are "arm-1", "arm-2" and so on.
    A model for all arms together is "outcome/all".
    """

    side: Side
    predictions: Mapping[str, Floats]
    fits: tuple[CrossFit, ...] = ()
    encoding: Encoding | None = None

    def outcomes(self, metric: int, arms: int = 2) -> tuple[Floats, ...] | None:
        """A metric's predictions under each arm, or None if it has no model."""
        if (pooled := self.predictions.get(_pooled_name(metric))) is not None:
            return (pooled,) * arms
        names = _outcome_names(metric, arms)
        return tuple(self.predictions[n] for n in names) if names[0] in self.predictions else None

    def chances(self, arms: int) -> list[Floats]:
        """The fitted chance of each arm. Several arms are each fitted against the rest."""
        fitted = [self.predictions[name] for name in _propensity_names(arms)]
        if arms == 2:
            return [1 - fitted[0], fitted[0]]
        positive = np.maximum(fitted, 1e-12)
        return list(positive / positive.sum(axis=0))


def metric_values(problem: Problem) -> list[Floats]:
    guardrails = problem.question.goal.guardrails
    experiment = problem.experiment
    return [experiment.outcome, *(experiment.guardrails[rail.name] for rail in guardrails)]


def needs_fitting(question: Question) -> bool:
    return bool(_target_names(question, outcomes=True))


def given_predictions(problem: Problem, side: Side) -> Nuisance:
    """The user's own predictions of the outcome, if there are any."""
    given = zip(
        _outcome_names(0, len(problem.question.labels)),
        problem.experiment.predictions or (),
        strict=False,
    )
    return Nuisance(side, {name: side.take(values) for name, values in given})


def fit_sides(
    problem: Problem,
    split: Split,
    learner: Learner,
    *,
    outcome_models_in_split: bool = True,
    progress: Progress | None = None,
) -> dict[SideName, Nuisance]:
    """Cross-fit inside each side, so that no test outcome reaches selection through a model."""
    if not needs_fitting(problem.question):
        return {name: given_predictions(problem, side) for name, side in split.items()}
    experiment, learner = problem.experiment, for_question(learner, problem.question)
    sizes = {name: len(side.rows) for name, side in split.items()}
    targets = targets_by_side(problem.question, sizes, learner, outcome_models_in_split)
    encoding = Encoding.learn(experiment)
    fitter = CrossFitter(
        learner, encoding, encoding.encode(experiment), experiment.weight, problem.question.seed
    )
    total = problem.question.options.folds * sum(map(len, targets.values()))
    done = itertools.count(1)

    def on_fit() -> None:
        if progress:
            progress(next(done), total)

    fits = {
        side: fitter.fit(split[side], [target_of(problem, name) for name in names], on_fit)
        for side, names in targets.items()
    }
    return nuisances_from(problem, split, fits, encoding)


def fit_unsplit(problem: Problem, learner: object) -> Nuisance:
    """Cross-fit on all rows, for work that selects nothing."""
    if not needs_fitting(problem.question):
        return given_predictions(problem, unsplit(len(problem.experiment)))
    split = draw_split(problem, tune_and_test=False)
    return fit_sides(problem, split, find_learner(learner))["all"]


def targets_by_side(
    question: Question,
    sizes: Mapping[SideName, int],
    learner: Learner,
    outcome_models_in_split: bool,
) -> dict[SideName, list[str]]:
    """What to fit on sides with these numbers of rows. "all" is left out where it can borrow."""
    borrow = question.learns_score or (
        outcome_models_in_split and _refit_is_needless(question, sizes, learner)
    )
    return {
        name: _target_names(question, outcomes=outcome_models_in_split or name == "all")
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


def _outcome_names(metric: int, arms: int) -> list[str]:
    treated = ["treated"] if arms == 2 else [f"arm-{arm}" for arm in range(1, arms)]
    return [f"{_metric_name(metric)}/{arm}" for arm in ("control", *treated)]


def _pooled_name(metric: int) -> str:
    return f"{_metric_name(metric)}/all"


def _metric_name(metric: int) -> str:
    return f"guardrail-{metric}" if metric else "outcome"


def _propensity_names(arms: int) -> dict[str, int]:
    return {PROPENSITY: 1} if arms == 2 else {f"{PROPENSITY}/arm-{arm}": arm for arm in range(arms)}


def is_propensity(target: str) -> bool:
    return target.partition("/")[0] == PROPENSITY


def _target_names(question: Question, *, outcomes: bool) -> list[str]:
    arms = len(question.labels)
    metrics = range(question.has_predictions, len(question.floors)) if outcomes else ()
    if question.pools_arms:
        return list(map(_pooled_name, metrics))
    names = [name for metric in metrics for name in _outcome_names(metric, arms)]
    return [*names, *_propensity_names(arms)] if question.fits_propensity else names


def target_of(problem: Problem, name: str) -> Target:
    """The values that a named model predicts, and the rows that it learns from."""
    arm, arms = problem.experiment.arm, len(problem.question.labels)
    if is_propensity(name):
        in_arm, overlap = arm == _propensity_names(arms)[name], ~problem.assignment.no_overlap
        return Target(name, in_arm.astype(float), among=overlap, is_propensity=True)
    for metric, values in enumerate(metric_values(problem)):
        if name == _pooled_name(metric):
            return Target(name, values)
        if name in (names := _outcome_names(metric, arms)):
            return Target(name, values, among=arm == names.index(name))
    raise KeyError(name)


def _refit_is_needless(question: Question, sizes: Mapping[SideName, int], learner: Learner) -> bool:
    """Whether the sides are so large that a refit on all rows would learn next to nothing more."""
    if "test" not in sizes or learner.enough_rows is None:
        return False
    return bool(question.options.lean) or min(sizes["tune"], sizes["test"]) >= learner.enough_rows


def _borrowed(problem: Problem, split: Split, nuisances: Mapping[SideName, Nuisance]) -> Nuisance:
    """Predictions for all rows, from those that each side already has."""
    predictions = {}
    for name in nuisances["test"].predictions:
        predictions[name] = np.empty(len(problem.experiment))
        for nuisance in nuisances.values():
            predictions[name][nuisance.side.rows] = nuisance.predictions[name]
    return Nuisance(split["all"], predictions)


def find_learner(learner: object) -> Learner:
    """The learner for a setting. Its library is imported only now."""
    if problems := problems_with(Settings, learner=learner):
        raise InputError(*problems)
    if not isinstance(learner, str):
        from cspi.estimation.nuisance.estimator import fit_estimator

        return Learner(type(learner).__name__, partial(fit_estimator, learner))
    if learner == "linear":
        return Learner("linear", fit_linear, enough_rows=200_000)
    return _lightgbm()


def for_question(learner: Learner, question: Question) -> Learner:
    """For lean fits, take fewer and longer steps. A metric's models share two fits' rows.

    Predicting takes time in proportion to the trees, and the later ones add little precision.
    """
    if not question.options.lean or learner.name != "lightgbm":
        return learner
    models = 1 if question.pools_arms else len(question.labels)
    rows = 2 * (learner.enough_rows or 0) // models
    trees = _LEAN_POOLED_TREES if question.pools_arms else _LEAN_TREES
    boosting = {"learning_rate": _LEAN_LEARNING_RATE, "most_trees": trees}
    return Learner(learner.name, partial(learner.fit, **boosting), rows)


def _lightgbm() -> Learner:
    try:
        from cspi.estimation.nuisance.boosting import fit_boosted
    except OSError as error:
        raise InputError(
            f"LightGBM could not be loaded ({error}). Install the OpenMP runtime (libgomp1 on "
            "Debian, libomp on macOS), or choose the learner 'linear'."
        ) from error
    return Learner("lightgbm", fit_boosted, enough_rows=100_000)
