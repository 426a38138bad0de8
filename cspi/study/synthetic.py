"""The paper's three worlds, and hard ones that tempt a test to adopt a useless change.

In all of them the score is uniform on [-2, 2]. A bound is too high when the small arm hides a
long tail on the side that flatters the change, so that is where each hard world puts it.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy.special import expit, ndtr

from cspi.arrays import Bools, Floats
from cspi.data.experiment import Experiment
from cspi.policy.cutoffs import EVERYONE
from cspi.settings import Goal, Guardrail, Options
from cspi.study.world import Population, World

Effect = Callable[[Floats], Floats]

_CUTOFFS = tuple(tenths / 10 for tenths in range(-20, 20))
_FROM_EVERYONE: dict[str, Any] = {"baseline": EVERYONE, "cutoffs": (*_CUTOFFS[1:], 2.0)}
_SCORES = (np.arange(4_000) + 0.5) / 1_000 - 2
_PAPER_OPTIONS = Options(scale=66.0)
MEAN_PURCHASE = math.exp(3.5)  # Of lognormal(3, 1).
_CLUSTERS = 30
_COMPLAINING_SCORE = 1.6


def _no_effect(score: Floats) -> Floats:
    return np.zeros(len(score))


def _linear_effect(score: Floats) -> Floats:
    return score


def _effect_at_the_ends(score: Floats) -> Floats:
    return 4.0 * (score >= 1.5) - 2.0 * (score <= -1.5)


def _small_loss(score: Floats) -> Floats:
    return np.full(len(score), -0.25)


def _lift(score: Floats) -> Floats:
    return 0.0125 * score


def _lift_in_sales(score: Floats) -> Floats:
    return _lift(score) * MEAN_PURCHASE


def _fewer_complaints(score: Floats) -> Floats:
    return np.where(score >= _COMPLAINING_SCORE, -0.1, 0.0)


def _units(rng: Generator, rows: int, treated_share: float) -> tuple[Floats, Floats, Bools]:
    """A score, a standard normal covariate and a randomised treatment."""
    return rng.uniform(-2, 2, rows), rng.normal(size=rows), rng.random(rows) < treated_share


def _experiment(score: Floats, x: Floats, treated: Bools, outcome: Any, **more: Any) -> Experiment:
    covariates = x.reshape(len(score), -1)
    return Experiment(
        score=score, treatment=treated, outcome=outcome, covariates=covariates, **more
    )


def _paper(effect: Effect, rng: Generator, rows: int) -> Experiment:
    score, treated = rng.uniform(-2, 2, rows), rng.random(rows) < 0.5
    x = rng.normal(0, 5, (rows, 2))
    mean = np.where(treated, effect(score) - 2 * x[:, 0], 2 * x[:, 0]) - 3 * x[:, 1]
    return _experiment(score, x, treated, mean + rng.normal(0, 5, rows))


def _binary(share: float, rate: float, effect: Effect, rng: Generator, rows: int) -> Experiment:
    score, x, treated = _units(rng, rows, share)
    return _experiment(score, x, treated, rng.random(rows) < rate + treated * effect(score))


def _spending(share: float, rate: float, rng: Generator, rows: int) -> Experiment:
    score, x, treated = _units(rng, rows, share)
    spent = (rng.random(rows) < rate) * rng.lognormal(3 + 0.3 * x, 1.5)
    return _experiment(score, x, treated, spent)


def _sales(rng: Generator, rows: int) -> Experiment:
    score, x, treated = _units(rng, rows, 0.5)
    spent = (rng.random(rows) < 0.05 + treated * _lift(score)) * rng.lognormal(3, 1, rows)
    return _experiment(score, x, treated, spent)


def _heavy_weights(rng: Generator, rows: int) -> Experiment:
    """The many light rows gain and the few heavy ones lose: the weighted mean of `size` is 1.5."""
    score, x, treated = _units(rng, rows, 0.9)
    size = rng.normal(size=rows)
    outcome = rng.random(rows) < 0.25 + 0.03 * treated * (1.5 - size)
    return _experiment(score, x, treated, outcome, weight=np.exp(1.5 * size))


def _clustered(assigned_whole: bool, rng: Generator, rows: int) -> Experiment:
    """Clusters differ in size, in their scores, in their outcomes and in their effects."""
    sizes = rng.lognormal(0, 1, _CLUSTERS)
    cluster = rng.choice(_CLUSTERS, rows, p=sizes / sizes.sum())
    lean, level, effect = rng.normal(size=(3, _CLUSTERS))[:, cluster]
    _, x, treated = _units(rng, rows, 0.5)
    if assigned_whole:
        treated = (rng.permutation(_CLUSTERS) < _CLUSTERS // 2)[cluster]
    score = 4 * ndtr(0.6 * lean + 0.8 * rng.normal(size=rows)) - 2
    outcome = x + level + 0.5 * effect * treated + rng.normal(size=rows)
    return _experiment(score, x, treated, outcome, cluster=cluster)


def _confounded(rng: Generator, rows: int) -> Experiment:
    """Units with high outcomes are mostly treated, and no linear fit captures the outcome."""
    score, x, _ = _units(rng, rows, 0.5)
    treated = rng.random(rows) < expit(0.5 + x + 0.5 * score)
    outcome = np.exp(0.5 * x + 0.25 * score) + rng.exponential(size=rows)
    return _experiment(score, x, treated, outcome, propensity="fit")


def _varying_propensity(rng: Generator, rows: int) -> Experiment:
    """Controls are scarcest just where the outcome is commonest."""
    score, x, _ = _units(rng, rows, 0.5)
    propensity = np.clip(expit(1 + x + score), 0.03, 0.97)
    treated = rng.random(rows) < propensity
    outcome = rng.random(rows) < expit(x - 3)
    return _experiment(score, x, treated, outcome, propensity=propensity)


def _guardrail(rng: Generator, rows: int) -> Experiment:
    """Complaints rise only in the top tenth of scores, which every candidate treats."""
    score, x, treated = _units(rng, rows, 0.1)
    outcome = x + 2.0 * treated + rng.normal(size=rows)
    complained = rng.random(rows) < 0.02 - treated * _fewer_complaints(score)
    return _experiment(score, x, treated, outcome, guardrails={"complaints": complained})


def _cost(rng: Generator, rows: int) -> Experiment:
    """The small arm converts three times as often, so the large arm understates its spread."""
    score, x, treated = _units(rng, rows, 0.1)
    return _experiment(score, x, treated, rng.random(rows) < 0.02 + 0.04 * treated, cost=0.04)


def _profit(share: float, cost_spread: float, rng: Generator, rows: int) -> Experiment:
    """As `_cost`, with purchases of skewed size and the cost already taken off the outcome."""
    score, x, treated = _units(rng, rows, share)
    spent = (rng.random(rows) < 0.01 + 0.03 * treated) * rng.lognormal(3, 1, rows)
    cost = 0.03 * MEAN_PURCHASE * (1 + cost_spread * rng.uniform(-1, 1, rows))
    return _experiment(score, x, treated, spent - treated * cost)


def _discount(share: float, rate: float, times: float, rng: Generator, rows: int) -> Experiment:
    """Treatment brings `times` as many purchases, each as many times smaller."""
    score, x, treated = _units(rng, rows, share)
    more = np.where(treated, times, 1.0)
    spent = (rng.random(rows) < rate * more) * rng.lognormal(3, 1, rows) / more
    return _experiment(score, x, treated, spent)


def _gift(rng: Generator, rows: int) -> Experiment:
    """Treatment doubles the purchases, whose sizes are very skewed, and costs what it brings."""
    score, x, treated = _units(rng, rows, 0.5)
    spent = (rng.random(rows) < 0.03 + 0.03 * treated) * rng.lognormal(3, 1.5, rows)
    return _experiment(score, x, treated, spent, cost=0.03 * np.exp(3 + 1.5**2 / 2))


def _world(
    name: str,
    rows: int,
    draw: Callable[[Generator, int], Experiment],
    *effects: Effect,
    **settings: Any,
) -> World:
    by_metric = np.array([effect(_SCORES) for effect in effects or [_no_effect]])
    population = Population(_SCORES, np.full(len(_SCORES), 1 / len(_SCORES)), by_metric)
    settings.setdefault("cutoffs", _CUTOFFS)
    return World(name=name, rows=rows, draw=draw, population=population, **settings)


def _paper_world(name: str, rows: int, effect: Effect, **settings: Any) -> World:
    return _world(name, rows, partial(_paper, effect), effect, options=_PAPER_OPTIONS, **settings)


_WORLDS = (
    _paper_world("dgp1", 10_000, _linear_effect),
    _paper_world("dgp2", 10_000, _effect_at_the_ends, **_FROM_EVERYONE),
    _paper_world("dgp3", 2_000, _small_loss),
    _world("conversion", 20_000, partial(_binary, 0.9, 0.05, _lift), _lift),
    _world("sales", 20_000, _sales, _lift_in_sales),
    _paper_world("no-effect", 2_000, _no_effect),
    _world("rare", 10_000, partial(_binary, 0.9, 0.01, _no_effect)),
    _world("revenue", 10_000, partial(_spending, 0.9, 0.05)),
    _world("revenue-large", 100_000, partial(_spending, 0.9, 0.05)),
    _world("small-arm", 2_000, partial(_binary, 0.91, 0.25, _no_effect)),
    _world("few-treated", 4_000, partial(_spending, 0.1, 0.2), goal=Goal(lower_is_better=True)),
    _world("middle-baseline", 4_000, partial(_spending, 0.85, 0.3), baseline=0.0),
    _world("heavy-weights", 4_000, _heavy_weights),
    _world("clusters", 3_000, partial(_clustered, True)),
    _world("within-clusters", 3_000, partial(_clustered, False)),
    _world("confounded", 3_000, _confounded),
    _world("varying-propensity", 4_000, _varying_propensity),
    _world(
        "guardrail",
        4_000,
        _guardrail,
        partial(np.full_like, fill_value=2.0),
        _fewer_complaints,
        goal=Goal(guardrails=[Guardrail("complaints", margin=0.01, lower_is_better=True)]),
        cutoffs=tuple(cutoff for cutoff in _CUTOFFS if cutoff <= _COMPLAINING_SCORE),
    ),
    _world("cost", 4_000, _cost, **_FROM_EVERYONE),
    _world("profit", 4_000, partial(_profit, 0.1, 0.0), **_FROM_EVERYONE),
    _world("profit-even", 4_000, partial(_profit, 0.5, 0.0), **_FROM_EVERYONE),
    _world("varying-cost", 4_000, partial(_profit, 0.1, 0.5), **_FROM_EVERYONE),
    _world("gift", 4_000, _gift, **_FROM_EVERYONE),
    _world("discount", 10_000, partial(_discount, 0.5, 0.02, 2.0)),
    _world("deep-discount", 4_000, partial(_discount, 0.5, 0.01, 4.0)),
    _world("small-holdout", 4_000, partial(_discount, 0.9, 0.01, 4.0)),
)
SYNTHETIC = {world.name: world for world in _WORLDS}
