"""Any scikit-learn estimator as a learner."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from cspi.arrays import Floats, Singles
from cspi.errors import InputError
from cspi.estimation.nuisance.base import Training
from cspi.estimation.nuisance.features import Encoding
from cspi.text import listing, quote

# What an estimator raises when the columns are not in the form that it expects.
_MISFIT = (ValueError, TypeError, LookupError, AttributeError)


@dataclass(frozen=True, eq=False)
class EstimatorModel:
    """A fitted estimator. With `by_name` it takes a DataFrame, and otherwise a matrix."""

    encoding: Encoding
    estimator: Any
    by_name: bool = False

    def predict(self, values: Singles) -> Floats:
        design = self.encoding.named(values) if self.by_name else self.encoding.dense(values)
        try:
            if is_classifier(self.estimator):
                predictions = self.estimator.predict_proba(design)[:, 1]
            else:
                predictions = np.ravel(self.estimator.predict(design))
        except ValueError as error:
            raise InputError(
                f"The learner {type(self.estimator).__name__} could not predict rows that it was "
                f"not fitted on: {error} Let it take new labels, as by handle_unknown='ignore', "
                "and missing values."
            ) from error
        if not np.isfinite(predictions).all():
            raise InputError(
                f"The learner {type(self.estimator).__name__} predicted a missing or infinite "
                "value. Change its settings, or use learner='lightgbm'."
            )
        return np.asarray(predictions, dtype=float)

    def export(self) -> dict[str, Any]:
        return {"kind": "scikit-learn", "estimator": self.estimator}


def fit_estimator(template: Any, training: Training) -> EstimatorModel:
    """Fit a copy; the user's estimator is left as it was.

    It gets a matrix of numbers. One that cannot take that, such as a Pipeline that picks columns
    by name, gets a DataFrame.
    """
    estimator = clone(template)
    name = type(estimator).__name__
    if is_classifier(estimator) and not (
        hasattr(estimator, "predict_proba") and np.isin(training.target, (0, 1)).all()
    ):
        raise InputError(
            f"The learner {name} is a classifier, which needs a 0/1 outcome and a predict_proba "
            "method. Use a regressor."
        )
    unseeded = [
        key
        for key, value in estimator.get_params().items()
        if key.endswith("random_state") and value is None
    ]
    estimator.set_params(**dict.fromkeys(unseeded, training.seed))
    weights = _weight_argument(estimator, training)
    encoding, complaints = training.encoding, []
    for by_name, form in ((False, encoding.dense), (True, encoding.named)):
        try:
            fitted = clone(estimator)
            fitted.fit(form(training.values), training.target, **weights)
        except _MISFIT as error:
            complaints.append(str(error).rstrip(". \n") + ".")
        else:
            return EstimatorModel(encoding, fitted, by_name)
    as_matrix, as_frame = complaints
    names = listing([quote(name) for name in encoding.names])
    raise InputError(
        f"The learner {name} could not be fitted to {len(training.target):,} rows: {as_matrix} "
        + f"Nor to a DataFrame of {names}: {as_frame} " * (as_frame != as_matrix)
        + "Change its settings, or use learner='lightgbm'."
    )


def _weight_argument(estimator: Any, training: Training) -> dict[str, Floats]:
    if training.weight is None:
        return {}
    prefix = ""
    while isinstance(estimator, Pipeline):
        step, estimator = estimator.steps[-1]
        prefix += f"{step}__"
    if has_fit_parameter(estimator, "sample_weight"):
        return {f"{prefix}sample_weight": training.weight}
    if training.is_propensity:
        raise InputError(
            f"The learner {type(estimator).__name__} takes no sample weights, so it cannot fit "
            "the propensity of weighted rows. Use one that does, or state the propensity."
        )
    # An unweighted outcome model costs some precision but adds no bias.
    return {}
