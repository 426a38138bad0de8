"""How well the nuisance models predict rows that they never saw."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cspi.arrays import Floats
from cspi.estimation.nuisance.fitting import Nuisance, is_propensity
from cspi.text import Label, quote


@dataclass(frozen=True)
class Quality:
    """`r_squared` is the share of variance explained; for a 0/1 target, the Brier skill score."""

    target: str
    rows: int
    rmse: float
    r_squared: float

    def title(self, labels: Sequence[Label], metric_names: Sequence[str]) -> str:
        """The target, such as "outcome/arm-2", in the names that the data has for both."""
        metric, _, arm = self.target.partition("/")
        if arm.startswith("arm-"):
            arm = quote(labels[int(arm.removeprefix("arm-"))])
        if is_propensity(self.target):
            return f"Chance of {arm or 'treatment'}"
        return f"{metric_names[int(metric.partition('-')[2] or 0)]}, {arm} rows"


@dataclass(frozen=True)
class Errors:
    """A target's weighted mean, variance and squared error. They add across partitions."""

    target: str
    rows: int
    weight: float
    mean: float
    variance: float
    error: float

    def __add__(self, other: "Errors") -> "Errors":
        weight = self.weight + other.weight
        own, theirs = self.weight / weight, other.weight / weight
        between = own * theirs * (self.mean - other.mean) ** 2
        return Errors(
            target=self.target,
            rows=self.rows + other.rows,
            weight=weight,
            mean=own * self.mean + theirs * other.mean,
            variance=own * self.variance + theirs * other.variance + between,
            error=own * self.error + theirs * other.error,
        )

    def quality(self) -> Quality:
        r_squared = 1 - self.error / self.variance if self.variance else 0.0
        return Quality(self.target, self.rows, self.error**0.5, r_squared)


def out_of_fold_quality(nuisance: Nuisance, weight: Floats | None) -> list[Quality]:
    return [errors.quality() for errors in out_of_fold_errors(nuisance, weight)]


def out_of_fold_errors(nuisance: Nuisance, weight: Floats | None) -> list[Errors]:
    side = nuisance.side
    found = []
    for fit in nuisance.fits:
        weights = np.ones(len(side.rows)) if weight is None else side.take(weight)
        if fit.target.among is not None:
            weights = weights * side.take(fit.target.among)
        if not weights.any():
            continue
        actual = side.take(fit.target.values)
        error = float(np.average((actual - fit.predictions) ** 2, weights=weights))
        mean = float(np.average(actual, weights=weights))
        variance = float(np.average((actual - mean) ** 2, weights=weights))
        rows = int((weights > 0).sum())
        found.append(Errors(fit.target.name, rows, float(weights.sum()), mean, variance, error))
    return found
