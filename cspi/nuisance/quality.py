"""How well the nuisance models predict rows that they never saw."""

from dataclasses import dataclass

import numpy as np

from cspi.arrays import Floats
from cspi.nuisance.fitting import Nuisance


@dataclass(frozen=True)
class Quality:
    """`r_squared` is the share of variance explained; for a 0/1 target, the Brier skill score."""

    target: str
    rows: int
    rmse: float
    r_squared: float


def out_of_fold_quality(nuisance: Nuisance, weight: Floats | None) -> list[Quality]:
    side = nuisance.side
    qualities = []
    for fit in nuisance.fits:
        weights = np.ones(len(side.rows)) if weight is None else side.take(weight)
        if fit.target.among is not None:
            weights = weights * side.take(fit.target.among)
        if not weights.any():
            continue
        actual = side.take(fit.target.values)
        error = float(np.average((actual - fit.predictions) ** 2, weights=weights))
        mean = np.average(actual, weights=weights)
        variance = float(np.average((actual - mean) ** 2, weights=weights))
        r_squared = 1 - error / variance if variance else 0.0
        qualities.append(Quality(fit.target.name, int((weights > 0).sum()), error**0.5, r_squared))
    return qualities
