"""Small partitioned data sets, and the review in memory to hold them against."""

import numpy as np
import pandas as pd

import cspi
from cspi.tasks.config.checked import Config
from cspi.tasks.review.in_memory import check_rows, read_rows

SETTINGS = {
    "score": "s",
    "treatment": "a",
    "outcome": "y",
    "covariates": ["x"],
    "baseline": "none",
    "learner": "linear",
    "simulations": 500,
}


def rows(count=3_000, seed=0):
    rng = np.random.default_rng(seed)
    s, x, a = rng.uniform(-2, 2, count), rng.normal(size=count), rng.random(count) < 0.4
    y = a * s + np.sin(2 * x) + x + rng.normal(size=count)
    return pd.DataFrame({"s": s, "a": a.astype(int), "y": y, "x": x})


def write_parts(frame, folder, files=3):
    folder.mkdir(exist_ok=True)
    for number, positions in enumerate(np.array_split(np.arange(len(frame)), files)):
        frame.iloc[positions].to_parquet(folder / f"part-{number}.parquet", index=False)
    return folder


def config_for(data, **settings):
    return Config(SETTINGS | {"data": str(data)} | settings)


def in_memory(config):
    """The data's summary, the findings, and the decision unless the data is refused."""
    validation, problem = check_rows(read_rows(config))
    asked = dict(vars(config.asked))
    asked["baseline"] = asked.pop("baseline_rule") or asked["baseline"]
    decision = problem and cspi.improve(problem.experiment, **asked)
    return validation.summary, validation.findings, decision


def assert_same_decision(found, expected):
    assert (found.adopted, found.cutoff) == (expected.adopted, expected.cutoff)
    assert found.left_out == expected.left_out
    assert [b.cutoff for b in found.tested] == [b.cutoff for b in expected.tested]
    bounds = [[b.lower_bound for b in decision.tested] for decision in (found, expected)]
    np.testing.assert_allclose(*bounds, atol=1e-6)
    np.testing.assert_array_equal(found.curve.cutoffs, expected.curve.cutoffs)
    for name in ("gain", "covariance", "treated_share"):
        pair = getattr(found.curve, name), getattr(expected.curve, name)
        np.testing.assert_allclose(*pair, rtol=1e-7, atol=1e-10)
