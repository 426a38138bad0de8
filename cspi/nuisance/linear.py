"""Linear fits: ridge for outcomes, logistic for the propensity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from cspi.arrays import Floats, Singles, ratio
from cspi.nuisance.base import Training
from cspi.nuisance.features import Encoding

_PENALTIES = np.logspace(-7, 3, 31)[:, np.newaxis]


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`limits` is the range of the training target: an odd covariate cannot lead outside it."""

    encoding: Encoding
    slopes: Floats
    intercept: float
    logistic: bool
    limits: tuple[float, float]

    def index(self, values: Singles) -> Floats:
        """The linear predictor: log odds for a logistic model, else the prediction itself."""
        index = self.encoding.dense(values) @ self.slopes + self.intercept
        return index if self.logistic else np.clip(index, *self.limits)

    def respond(self, index: Floats) -> Floats:
        return expit(index) if self.logistic else np.clip(index, *self.limits)

    def predict(self, values: Singles) -> Floats:
        return self.respond(self.index(values))

    def export(self) -> dict[str, Any]:
        return {
            "kind": "logistic" if self.logistic else "linear",
            "slopes": self.slopes.tolist(),
            "intercept": self.intercept,
            "limits": list(self.limits),
        }


def fit_linear(training: Training) -> LinearModel:
    """A 0/1 outcome gets a ridge fit too: squared error is what adds to the estimate's variance."""
    target = training.target
    weight = np.ones(len(target)) if training.weight is None else training.weight
    design = training.encoding.dense(training.values)
    # Measured from the first row, a constant column is exactly zero.
    origin = design[0].copy()
    design -= origin
    centre = weight @ design / len(target)
    design -= centre
    per_spread = ratio(np.array(1.0), np.sqrt(weight @ design**2 / len(target)))
    design *= per_spread

    solve = _logistic if training.is_propensity else _ridge
    slopes, intercept = solve(design, target, weight)
    slopes = slopes * per_spread
    return LinearModel(
        training.encoding,
        slopes,
        float(intercept - (origin + centre) @ slopes),
        training.is_propensity,
        (float(target.min()), float(target.max())),
    )


def _ridge(design: Floats, target: Floats, weight: Floats) -> tuple[Floats, float]:
    """Ridge with the penalty that generalised cross-validation prefers.

    Written out because a study makes a million small fits, and scikit-learn's checks of its
    arguments take longer than this whole function.
    """
    count = len(target)
    mean = float(weight @ target / count)
    weighted = design.T * weight
    strengths, axes = np.linalg.eigh(weighted @ design / count)
    strengths = np.maximum(strengths, 0)
    pull = axes.T @ (weighted @ (target - mean)) / count

    paths = pull / (strengths + _PENALTIES)
    explained = (2 * paths * pull - paths**2 * strengths).sum(axis=1)
    error = np.maximum(weight @ (target - mean) ** 2 / count - explained, 0)
    parameters = 1 + (strengths / (strengths + _PENALTIES)).sum(axis=1)
    effective_rows = count**2 / (weight @ weight)
    # Charging 1.4 for each parameter curbs the criterion's known leaning to overfit.
    room = 1 - 1.4 * parameters / effective_rows
    if room[-1] <= 0:
        return np.zeros(design.shape[1]), mean
    return axes @ paths[room > 0][np.argmin((error / room**2)[room > 0])], mean


def _logistic(design: Floats, target: Floats, weight: Floats) -> tuple[Floats, float]:
    from sklearn.linear_model import LogisticRegression

    fitted = LogisticRegression(solver="newton-cholesky").fit(design, target, weight)
    return fitted.coef_[0], float(fitted.intercept_[0])
