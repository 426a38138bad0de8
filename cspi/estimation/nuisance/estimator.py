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


@dataclass(frozen=True, eq=False)
class EstimatorModel:
    encoding: Encoding
    estimator: Any

    def predict(self, values: Singles) -> Floats:
        design = self.encoding.dense(values)
        if is_classifier(self.estimator):
            predictions = self.estimator.predict_proba(design)[:, 1]
        else:
            predictions = np.ravel(self.estimator.predict(design))
        if not np.isfinite(predictions).all():
            raise InputError(
                f"The learner {type(self.estimator).__name__} predicted a missing or infinite "
                "value. Change its settings, or use learner='lightgbm'."
            )
        return np.asarray(predictions, dtype=float)

    def export(self) -> dict[str, Any]:
        return {"kind": "scikit-learn", "estimator": self.estimator}


def fit_estimator(template: Any, training: Training) -> EstimatorModel:
    """Fit a copy; the user's estimator is left as it was."""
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
    try:
        estimator.fit(training.encoding.dense(training.values), training.target, **weights)
    except ValueError as error:
        raise InputError(
            f"The learner {name} could not be fitted to {len(training.target):,} rows: {error} "
            "Change its settings, or use learner='lightgbm'."
        ) from error
    return EstimatorModel(training.encoding, estimator)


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
