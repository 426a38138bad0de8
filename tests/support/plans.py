"""Serving plans, and a shop whose offers call for rules of every kind."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

import cspi
from cspi import Rule


def with_cutoffs(plan, old, new, score="score", treat_below=False):
    old, new = (Rule(score=score, cutoff=at, treat_below=treat_below) for at in (old, new))
    return replace(plan, old=old, new=new)


ARMS = ("none", "mail", "call")


def shoppers(rows, seed=0):
    """Units with two scores, a label and a number that are sometimes blank, and a flag."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "id": seed * 10**6 + np.arange(rows),
            "old": rng.normal(size=rows).round(1),
            "new": rng.normal(size=rows),
            "town": rng.choice(np.array(["007", "Ayr", "NA", None]), rows),
            "age": np.where(rng.random(rows) < 0.1, np.nan, rng.integers(18, 80, rows)),
            "member": rng.random(rows) < 0.5,
        }
    )


def with_sales(units, arm, seed=0, effect=1.0):
    """Mail pays where `new` is high, and a call in two towns. Elsewhere either does harm."""
    mail = (arm == "mail") * np.sign(units["new"])
    call = (arm == "call") * np.where(units["town"].isin(["007", "NA"]), 1.5, -1.0)
    noise = np.random.default_rng([seed, 1]).normal(size=len(units))
    return units.assign(sales=effect * (mail + call) + noise)


def shop_trial(rows=4_000, arms=ARMS, seed=0):
    offer = np.random.default_rng([seed, 2]).choice(arms, rows)
    return with_sales(shoppers(rows, seed).assign(offer=offer), offer, seed)


@cache
def learnt_decision():
    """A learnt score that chooses between mail and a call."""
    experiment = cspi.Experiment.from_frame(
        shop_trial(),
        treatment="offer",
        outcome="sales",
        treated=ARMS[1:],
        covariates=["new", "town", "age", "member"],
    )
    return cspi.improve(experiment, baseline="none", learn_score=True, method="full-band")
