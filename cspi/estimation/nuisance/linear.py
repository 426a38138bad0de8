"""Linear fits: ridge for outcomes, logistic for the propensity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

from cspi.arrays import Floats, Singles, ratio
from cspi.estimation.nuisance.base import Training
from cspi.estimation.nuisance.features import Encoding

_KNOT_QUANTILES = np.linspace(0.01, 0.99, 11)
_PENALTIES = np.logspace(-7, 3, 31)[:, np.newaxis]


@dataclass(frozen=True, eq=False)
class LinearModel:
    """`limits` is the range of the training target: an odd covariate cannot lead outside it.

    A propensity model is logistic, and has `knots`: quantiles of each dense column, for `_tamed`.
    """

    encoding: Encoding
    slopes: Floats
    intercept: float
    limits: tuple[float, float]
    knots: Floats | None

    @property
    def logistic(self) -> bool:
        return self.knots is not None

    def index(self, values: Singles) -> Floats:
        """The linear predictor: log odds for a logistic model, else the prediction itself."""
        index = _tamed(self.encoding.dense(values), self.knots) @ self.slopes + self.intercept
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
            "knots": None if self.knots is None else self.knots.tolist(),
        }


def fit_linear(training: Training) -> LinearModel:
    """A 0/1 outcome gets a ridge fit too: squared error is what adds to the estimate's variance."""
    target = training.target
    weight = np.ones(len(target)) if training.weight is None else training.weight
    design = training.encoding.dense(training.values)
    knots = _knots(design) if training.is_propensity else None
    design = _tamed(design, knots)
    # Measured from the first row, a constant column is exactly zero.
    origin = design[0].copy()
    design -= origin
    centre = weight @ design / len(target)
    design -= centre
    per_spread = ratio(np.array(1.0), np.sqrt(weight @ design**2 / len(target)))
    design *= per_spread

    solve = _logistic if training.is_propensity else _ridge
    slopes, intercept = solve(design, target, weight)
    if training.is_effect and slopes.any():
        # Few columns modify an effect, so fit again with less shrinkage where the slopes are large.
        emphasis = np.abs(slopes) / np.abs(slopes).max()
        slopes, intercept = _ridge(design * emphasis, target, weight)
        slopes *= emphasis
    slopes = slopes * per_spread
    return LinearModel(
        training.encoding,
        slopes,
        float(intercept - (origin + centre) @ slopes),
        (float(target.min()), float(target.max())),
        knots,
    )


def _knots(design: Floats) -> Floats:
    knots = np.quantile(design, _KNOT_QUANTILES, axis=0)
    # A rare flag would be clipped away, so such a column keeps its whole range.
    flat = knots[0] == knots[-1]
    knots[0, flat], knots[-1, flat] = design.min(axis=0)[flat], design.max(axis=0)[flat]
    return knots


def _tamed(design: Floats, knots: Floats | None) -> Floats:
    """Each column with its tails clipped and, if it takes many values, its rank as well.

    Log odds that are linear in a skewed column such as income reach near certainty for the
    richest row, and if that row is in the other arm, its weight swamps the estimate.
    """
    if knots is None:
        return design
    ranks = [
        np.interp(column, distinct, _KNOT_QUANTILES[first])
        for column, quantiles in zip(design.T, knots.T, strict=True)
        for distinct, first in [np.unique(quantiles, return_index=True)]
        if len(distinct) > 3
    ]
    return np.column_stack([np.clip(design, knots[0], knots[-1]), *ranks])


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
