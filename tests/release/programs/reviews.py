"""Seeded reviews that cross every method with every kind of design."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import cspi

METHODS = ("cspi-mt", "cspi", "full-band", "hcpi-t", "hcpi-finite", "naive")
GUARDRAILS = [
    {"name": "returns", "margin": 0.3, "lower_is_better": True},
    {"name": "visits", "margin": 0.4},
]
COMMON = {
    "score": "risk",
    "treatment": "coupon",
    "outcome": "spend",
    "covariates": ["past"],
    "baseline": "none",
    "learner": "linear",
    "folds": 2,
    "simulations": 500,
    "seed": 7,
}
DESIGNS = {
    "weights, guardrails and a cost": {"weight": "weight", "guardrails": GUARDRAILS, "cost": 0.1},
    "clusters and a middle baseline": {"cluster": "shop", "treatment": "by_shop", "baseline": 0.8},
    "a fitted propensity and text": {
        "treatment": "targeted",
        "propensity": "fit",
        "covariates": ["past", "region"],
    },
    "a propensity column, treating below": {
        "treatment": "targeted",
        "propensity": "chance",
        "treat_below": True,
        "lower_is_better": True,
    },
}
TREES = {"learner": "lightgbm", "covariates": ["past", "region", "patchy"]}
EVERYTHING = TREES | {"weight": "weight", "cluster": "shop", "guardrails": GUARDRAILS}
EVERYTHING |= {"treatment": "by_shop", "propensity": "fit", "baseline": 0.8}


def _asking(method, design):
    """hcpi-finite needs a scale, and takes no guardrails."""
    own = {"scale": 3.0, "guardrails": []} if method == "hcpi-finite" else {}
    return COMMON | design | {"method": method} | own


CASES = {
    f"{method}, {name}": _asking(method, design)
    for name, design in DESIGNS.items()
    for method in METHODS
} | {
    "trees, with everything": COMMON | EVERYTHING,
    "trees, on all rows": _asking("full-band", TREES),
    "no overlap at the top": COMMON | {"treatment": "capped", "baseline": "all"},
    "a rare outcome": _asking("full-band", {"outcome": "rare"}),
    "given predictions": COMMON | {"predictions": ["past", "hoped"], "covariates": []},
    "limits, and no guard": COMMON | {"max_share": 0.4, "min_gain": 0.05, "guard": False},
    "named cutoffs": COMMON
    | {"cutoffs": [0.3, 0.5, 0.999, "all"], "gamma": 0.1, "tune_share": 0.4},
    "the defaults": {key: COMMON[key] for key in ("score", "treatment", "outcome", "baseline")},
}


def rows(treatment, count=2_400):
    """The named treatment column pays above a risk of 0.5, and costs below it."""
    rng = np.random.default_rng(0)
    risk, past, shop = rng.random(count), rng.normal(size=count), np.arange(count) // 8
    region = rng.choice(["north", "south", "west"], count)
    chance, toss = np.where(past > 0, 0.65, 0.35), rng.random(count)
    treated = {
        "coupon": toss < 0.5,
        "targeted": toss < chance,
        "by_shop": toss[shop] < 0.5,
        "capped": (toss < 0.5) | (risk > 0.8),
    }[treatment].astype(int)
    usual = past + np.sin(2 * past) + (region == "west") + 0.3 * rng.normal(size=count)[shop]
    columns = {"risk": risk, "past": past, "region": region, "shop": shop, "chance": chance}
    return pd.DataFrame(columns | {treatment: treated}).assign(
        spend=usual + treated * 6 * (risk - 0.5) + rng.normal(size=count),
        rare=(rng.random(count) < 0.02 + 0.04 * treated * (risk > 0.5)).astype(int),
        returns=rng.poisson(0.3 + 0.1 * treated),
        visits=rng.normal(size=count) - 0.2 * treated,
        weight=rng.uniform(0.5, 2, count),
        patchy=np.where(rng.random(count) < 0.1, np.nan, past + rng.normal(size=count)),
        hoped=past + risk,
    )


def call(function, settings, **more):
    """Call `improve`, `gain_curve` or `plan` with the keys of a config file."""
    left = dict(settings)

    def take(*names):
        return {name: left.pop(name) for name in names if name in left}

    guardrails = [cspi.Guardrail(**table) for table in left.pop("guardrails", ())]
    aims = take("lower_is_better", "treat_below", "min_gain", "max_share")
    goal = cspi.Goal(guardrails=guardrails, **aims)
    options = cspi.Options(**take("tune_share", "folds", "simulations", "guard", "scale"))
    question = take("baseline", "gamma", "method", "cutoffs", "learner", "seed")
    names = [guardrail.name for guardrail in guardrails]
    experiment = cspi.Experiment.from_frame(rows(left["treatment"]), guardrails=names, **left)
    return function(experiment, goal=goal, options=options, **question, **more)


def _from_arrays():
    from sklearn.linear_model import Ridge

    frame = rows("coupon")
    experiment = cspi.Experiment(
        score=frame["risk"],
        treatment=frame["coupon"].tolist(),
        outcome=frame["spend"].to_numpy(),
        covariates=frame[["past", "hoped"]].to_numpy(),
        propensity=0.5,
    )
    return cspi.improve(experiment, baseline=np.inf, learner=Ridge())


def _calling(name, settings, **more):
    return call(getattr(cspi, name), settings, **more)


IN_MEMORY = {
    **{name: partial(_calling, "improve", settings) for name, settings in CASES.items()},
    **{
        f"gain_curve, {name}": partial(_calling, "gain_curve", COMMON | design)
        for name, design in (DESIGNS | {"trees": TREES}).items()
    },
    "plan": partial(_calling, "plan", COMMON | {"cutoffs": [0.1, 0.2], "cost": 0.3}, sizes=[5_000]),
    "arrays and an estimator": _from_arrays,
}


def in_memory():
    return {name: compute() for name, compute in IN_MEMORY.items()}


def in_parts(settings, folder):
    """The settings, with their rows as three Parquet files that split no cluster."""
    data = Path(folder, settings["treatment"])
    if not data.exists():
        data.mkdir()
        frame = rows(settings["treatment"])
        for number, part in frame.groupby(frame["shop"] // 100):
            part.to_parquet(data / f"part-{number}.parquet", index=False)
    return settings | {"data": str(data)}
