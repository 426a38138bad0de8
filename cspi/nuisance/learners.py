"""Learners by name. Each is imported only when it is asked for."""

from functools import partial

from cspi.errors import InputError
from cspi.nuisance.base import Learner

LEARNER_NAMES = ("lightgbm", "linear")


def find_learner(learner: object) -> Learner:
    if isinstance(learner, str) and learner == "lightgbm":
        return _lightgbm()
    if isinstance(learner, str) and learner == "linear":
        from cspi.nuisance.linear import fit_linear

        return Learner("linear", fit_linear, enough_rows=200_000)
    if not isinstance(learner, type) and hasattr(learner, "fit") and hasattr(learner, "get_params"):
        from cspi.nuisance.estimator import fit_estimator

        return Learner(type(learner).__name__, partial(fit_estimator, learner))
    raise InputError(
        f"learner is {learner!r}; it must be 'lightgbm', 'linear' or a scikit-learn estimator, "
        "such as RandomForestRegressor()."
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
