"""Ordinary experiments in which a useless or harmful treatment looks good to a careless review.

Each design draws a table whose score, treatment and outcome are "score", "arm" and "value".
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import cspi

ROLES = {"score": "score", "treatment": "arm", "outcome": "value"}
THREE_ARMS = {"treated": [1, 2], "control": 0}


@dataclass(frozen=True)
class Design:
    """`tried` are settings that mislead and `code` their doubt. `right` ones find `gain`."""

    draw: Callable
    tried: dict
    code: str
    right: dict | None = None
    gain: float = 0.0


def experiment(table, settings):
    return cspi.Experiment.from_frame(table, **ROLES, **settings)


def table(rng, arm, value, **more):
    return pd.DataFrame({"score": rng.random(len(arm)), "arm": arm * 1, "value": value * 1} | more)


def ramp(rng, units=20_000, shares=(0.1, 0.5), in_order=True):
    """The treated share was raised in the second week, when conversion doubled for everyone."""
    day = rng.integers(14, size=units)
    day = np.sort(day) if in_order else day
    arm = rng.random(units) < np.take(shares, day // 7)
    converts = rng.random(units) + 0.005 * arm < 0.05 * (1 + day // 7)
    return table(rng, arm, converts, day=np.datetime64("2025-03-01") + day)


def gentle_ramp(rng):
    return ramp(rng, shares=(0.45, 0.55), in_order=False)


def weekends(rng, units=20_000):
    """More were treated at weekends, when people spend more."""
    day = rng.integers(70, size=units)
    weekend = day % 7 >= 5
    arm = rng.random(units) < 0.45 + 0.2 * weekend
    return table(rng, arm, rng.normal(weekend * 1.0), day=day)


def sites(rng, count=300, size=40, shares=(0.3, 0.7)):
    """The sites that do better anyway treat a larger share."""
    better = np.repeat(rng.integers(2, size=count), size)
    place = rng.permuted(np.tile(np.arange(size), (count, 1)), axis=1).ravel()
    arm = place < np.round(size * np.take(shares, better))
    return table(rng, arm, rng.normal(better - 0.1 * arm), site=1 + np.arange(len(arm)) // size)


def few_sites(rng):
    return sites(rng, count=16, size=500, shares=(0.4, 0.6))


def blocks_of_four(rng):
    """Their shares vary no more than independent draws would."""
    return sites(rng, count=2_000, size=4, shares=(0.25, 0.75))


def orders(rng, users=6_000, first=30.0, rate=4.0):
    """A row is an order. Treated users skip those under 20, so their average order is higher."""
    by_user = table(rng, rng.random(users) < 0.5, np.full(users, first), user=np.arange(users))
    later = by_user.loc[by_user.index.repeat(rng.poisson(rate, users))]
    later = later.assign(value=rng.gamma(2, 20, len(later)))
    later = later[(later["value"] >= 20) | (later["arm"] == 0)]
    return pd.concat([by_user, later]) if first else later


def buyers_only(rng):
    """The same, with no row for a user who never ordered."""
    return orders(rng, users=40_000, first=0, rate=0.4)


def orders_that_offset(rng, users=1_500):
    """Of two treated arms, one prevents the small orders and the other brings as many more."""
    by_user = table(rng, rng.integers(3, size=users), np.full(users, 30.0), user=np.arange(users))
    later = by_user.loc[by_user.index.repeat(rng.poisson(4 + 1.1 * (by_user["arm"] == 1)))]
    later = later.assign(value=rng.gamma(2, 20, len(later)))
    return pd.concat([by_user, later[(later["value"] >= 20) | (later["arm"] < 2)]])


def blank_spend(rng, units=40_000, buying=0.05):
    """Spend is blank for those who bought nothing. Treatment adds 10 to a purchase."""
    arm = rng.random(units) < 0.5
    spend = rng.gamma(9, 5, units) + 10 * arm
    return table(rng, arm, np.where(rng.random(units) < buying, spend, np.nan))


def dropouts(rng, units=20_000):
    """Some treated units that do badly are never heard from."""
    arm, value = rng.random(units) < 0.5, rng.normal(size=units)
    lost = rng.random(units) < 0.02 + 0.3 * arm * (value < -1)
    return table(rng, arm, np.where(lost, np.nan, value))


def dropouts_that_offset(rng, units=9_000):
    """Of two treated arms, one loses some who do badly and the other no one: 4%, as the control."""
    arm, value = rng.integers(3, size=units), rng.normal(size=units)
    lost = rng.random(units) < np.choose(arm, [0.04, 0, 0.5 * (value < -1)])
    return table(rng, arm, np.where(lost, np.nan, value))


def unanswered(rng, units=10_000):
    """A rating from 0 to 4, which the treated give more often, and no higher."""
    arm = rng.random(units) < 0.5
    answered = rng.random(units) < 0.7 + 0.05 * arm
    return table(rng, arm, np.where(answered, rng.integers(5, size=units), np.nan))


def late_score(rng, units=40_000, shift=0.15):
    """Treatment only lowers the score, which was taken afterwards."""
    arm, interest = rng.random(units) < 0.5, rng.normal(size=units)
    value = rng.logistic(size=units) < 2 * interest
    return table(rng, arm, value, age=rng.normal(size=units), score=interest - shift * arm)


def slightly_late_score(rng):
    return late_score(rng, shift=0.06)


def late_covariate(rng):
    drawn = slightly_late_score(rng)
    return drawn.assign(visits=drawn["score"], score=rng.random(len(drawn)))


def totals(rng, shares=(0.1, 0.9)):
    """Conversions and users, summed by score, day and arm."""
    score, arm = np.repeat(np.arange(10), 28), np.tile([0, 1], 140)
    users = rng.poisson(1_000 * np.take(shares, arm))
    return table(rng, arm, rng.binomial(users, 0.05 - 0.005 * arm), users=users, score=score)


DESIGNS = {
    "ramp": Design(ramp, {"time_column": "day"}, "share_changes", {"strata": ["day"]}, -0.005),
    "ramp, fitted": Design(ramp, {"time_column": "day", "propensity": "fit"}, "share_changes"),
    "ramp, undated": Design(ramp, {}, "differs_along_rows"),
    "sites, unnamed": Design(sites, {}, "differs_along_rows"),
    "gentle ramp": Design(gentle_ramp, {"time_column": "day"}, "share_changes"),
    "weekends": Design(weekends, {"time_column": "day"}, "share_changes", {"strata": ["day"]}),
    "sites": Design(sites, {"cluster": "site"}, "differs_inside", {"strata": ["site"]}, -0.1),
    "sites, fitted": Design(sites, {"cluster": "site", "propensity": "fit"}, "differs_inside"),
    "few sites": Design(few_sites, {"cluster": "site"}, "differs_inside"),
    "blocks": Design(blocks_of_four, {"cluster": "site"}, "differs_inside"),
    "orders": Design(
        orders,
        {"unit_id": "user", "cluster": "user"},
        "unit_rows_differ",
        {"unit_id": "user", "combine": "sum"},
        -12.85,
    ),
    "orders, clustered": Design(orders, {"cluster": "user"}, "cluster_sizes_differ"),
    "orders, no id": Design(orders, {}, "unnamed_units"),
    "orders, mean": Design(orders, {"unit_id": "user", "combine": "mean"}, "mean_of_unequal_rows"),
    "orders, three arms": Design(
        orders_that_offset,
        THREE_ARMS | {"unit_id": "user", "combine": "mean"},
        "mean_of_unequal_rows",
    ),
    "buyers only": Design(buyers_only, {"unit_id": "user", "combine": "sum"}, "units_unseen"),
    "blank spend": Design(
        blank_spend,
        {"cost": 2, "missing": "drop"},
        "many_dropped",
        {"cost": 2, "missing": "zero"},
        -1.5,
    ),
    "dropouts": Design(dropouts, {"missing": "drop"}, "unequally_dropped"),
    "dropouts, three arms": Design(
        dropouts_that_offset, THREE_ARMS | {"missing": "drop"}, "unequally_dropped"
    ),
    "unanswered": Design(unanswered, {"missing": "zero"}, "unequally_filled"),
    "late score": Design(late_score, {}, "score_moved"),
    "late score, fitted": Design(
        late_score, {"propensity": "fit", "covariates": ["age"]}, "only_score_predicts"
    ),
    "slightly late score": Design(slightly_late_score, {}, "score_moved"),
    "late covariate": Design(late_covariate, {"covariates": ["visits", "age"]}, "covariate_moved"),
    "totals": Design(
        totals, {"weight": "users"}, "outcome_is_a_total", {"trials": "users"}, -0.005
    ),
    "totals, counted": Design(totals, {"count": "users"}, "outcome_is_a_total"),
}
