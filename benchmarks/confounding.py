"""Wrong adoptions with a fitted propensity: `python -m benchmarks.confounding`.

Every confounder is among the covariates, so only the models' own error is left to mislead.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

import cspi
from benchmarks.data import rough
from cspi.arrays import Floats

# What drives both the outcome and the log odds of treatment, from ten standard normal covariates.
SHAPES: dict[str, Callable[[Floats], Floats]] = {
    "linear": lambda x: 0.7 * x.sum(axis=0),
    "curved": lambda x: x[0] + 0.5 * x[0] ** 2 + x[1],
    "rough": rough,
}
REPLICATES = {3_000: 100, 20_000: 40, 600_000: 4}


def observed(shape: str, rows: int, effect: float, seed: int) -> dict[str, object]:
    """The arguments of an `Experiment` in which those with high outcomes are mostly treated."""
    rng = np.random.default_rng([rows, seed])
    x = rng.standard_normal((10, rows))
    usual = SHAPES[shape](x)
    treated = rng.random(rows) < expit(np.clip(0.35 * (usual - usual.mean()), -2, 2))
    outcome = usual + effect * treated + rng.normal(0, 2, rows)
    roles = {"score": rng.random(rows), "treatment": treated, "outcome": outcome}
    return roles | {"covariates": x.T, "propensity": "fit"}


def adoptions(shape: str, rows: int, effect: float, replicates: int) -> tuple[float, float]:
    """The share of reviews that adopt, and the share that do so with no doubt."""
    draws = (cspi.Experiment(**observed(shape, rows, effect, seed)) for seed in range(replicates))
    decisions = [cspi.improve(each, baseline="none", method="full-band") for each in draws]
    adopted = [decision for decision in decisions if decision.adopted]
    return len(adopted) / replicates, sum(not each.doubts for each in adopted) / replicates


if __name__ == "__main__":
    for shape in SHAPES:
        for rows, replicates in REPLICATES.items():
            useless = adoptions(shape, rows, 0.0, replicates)
            useful = adoptions(shape, rows, 1.0, replicates // 4)
            print(f"{shape}, {rows:,} rows: useless {useless}, useful {useful}", flush=True)
