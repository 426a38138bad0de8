"""Learners by name. LightGBM and scikit-learn are imported only when they are asked for."""

from functools import partial

from cspi.errors import InputError
from cspi.nuisance.base import Learner
from cspi.nuisance.linear import fit_linear
from cspi.settings import broken_rules


def find_learner(learner: object) -> Learner:
    if problems := broken_rules(learner=learner):
        raise InputError(*problems)
    if not isinstance(learner, str):
        from cspi.nuisance.estimator import fit_estimator

        return Learner(type(learner).__name__, partial(fit_estimator, learner))
    return (
        Learner("linear", fit_linear, enough_rows=200_000) if learner == "linear" else _lightgbm()
    )


def _lightgbm() -> Learner:
    try:
        from cspi.nuisance.boosting import fit_boosted
    except OSError as error:
        raise InputError(
            f"LightGBM could not be loaded ({error}). Install the OpenMP runtime (libgomp1 on "
            "Debian, libomp on macOS), or choose the learner 'linear'."
        ) from error
    return Learner("lightgbm", fit_boosted, enough_rows=100_000)
