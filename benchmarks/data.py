"""The experiment that every benchmark uses. Its outcome is nonlinear, so the learner matters."""

import numpy as np
import pandas as pd

from cspi.arrays import Floats

COVARIATES = [f"x{number}" for number in range(20)]


def rough(x: Floats) -> Floats:
    """A function of covariates × rows with a sine, a product, a kink and a step."""
    return (
        2 * np.sin(2 * x[0])
        + x[1] * x[2]
        + np.abs(x[3])
        + 1.5 * (x[4] > 0.5)
        + 0.5 * x[5] ** 2
        + 0.3 * x[6:12].sum(axis=0)
    )


def experiment_frame(rows: int, seed: int = 0) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((len(COVARIATES), rows))
    score = rng.uniform(-2, 2, rows)
    treated = rng.random(rows) < 0.5
    effect = 0.3 * score + 0.5 * np.tanh(x[0] * x[7])
    outcome = rough(x) + treated * effect + rng.normal(0, 2, rows)
    columns = {"score": score, "treated": treated.astype(np.int8), "outcome": outcome}
    return pd.DataFrame(columns | dict(zip(COVARIATES, x, strict=True)), copy=False)
