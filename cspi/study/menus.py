"""Worlds with challengers, several arms or a learnt score.

Each unit has eight standard normal covariates, x0 to x7. The score is x0, and a challenger is x0
plus another covariate.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from cspi.arrays import Floats, Ints
from cspi.data.experiment import Experiment
from cspi.study.synthetic import MEAN_PURCHASE
from cspi.study.world import MenuWorld

# From the covariates, as covariates × units, to each treated arm's effect.
Effects = Callable[[Floats], list[Any]]

_COVARIATES = 8
_POPULATION = 50_000


@dataclass(frozen=True)
class _Shape:
    """What a review may choose from. `challengers` names the covariates that are added to x0."""

    arms: int = 1
    challengers: tuple[int, ...] = ()
    learnt: bool = False

    @property
    def scored(self) -> bool:
        return not self.learnt or bool(self.challengers)

    def columns(self, x: Floats) -> dict[str, Any]:
        return {
            "score": x[0] if self.scored else None,
            "challengers": {f"x0+x{at}": x[0] + x[at] for at in self.challengers},
            "covariates": pd.DataFrame({f"x{at}": x[at] for at in range(self.scored, len(x))}),
        }

    def experiment(self, x: Floats, arm: Ints, outcome: Floats, **more: Any) -> Experiment:
        labels: Any = (
            {"treated": list(range(1, self.arms + 1)), "control": 0} if self.arms > 1 else {}
        )
        return Experiment(**self.columns(x), treatment=arm, outcome=outcome, **labels, **more)


def _noisy(shape: _Shape, effects: Effects | None, rng: Generator, rows: int) -> Experiment:
    x, arm = rng.normal(size=(_COVARIATES, rows)), rng.integers(0, shape.arms + 1, rows)
    effect = 0.0 if effects is None else _by_arm(effects, x)[arm, np.arange(rows)]
    return shape.experiment(x, arm, x[2] + effect + rng.normal(0, 2, rows))


def _rare_revenue(shape: _Shape, rng: Generator, rows: int) -> Experiment:
    """One unit in twenty is a control, and one in twenty spends a very skewed amount."""
    x = rng.normal(size=(_COVARIATES, rows))
    arm = rng.integers(1, shape.arms + 1, rows) * (rng.random(rows) > 0.05)
    return shape.experiment(x, arm, (rng.random(rows) < 0.05) * rng.lognormal(3 + 0.3 * x[2], 1.5))


def _costs_cancel(shape: _Shape, rng: Generator, rows: int) -> Experiment:
    """Each arm brings more purchases, and costs exactly what they are worth."""
    x, arm = rng.normal(size=(_COVARIATES, rows)), rng.integers(0, shape.arms + 1, rows)
    lift = np.array([0, 0.04, 0.02, 0.01])
    spent = (rng.random(rows) < 0.02 + lift[arm]) * rng.lognormal(3, 1, rows)
    cost = {at: lift[at] * MEAN_PURCHASE for at in range(1, shape.arms + 1)}
    return shape.experiment(x, arm, spent, cost=cost)


def _by_arm(effects: Effects, x: Floats) -> Floats:
    return np.array(np.broadcast_arrays(0.0, *effects(x), x[0])[:-1])


@cache
def _population(shape: _Shape, effects: Effects) -> tuple[pd.DataFrame, Floats]:
    """Quasi-random units, whose means are far more exact than as many random ones would give."""
    from scipy.stats import norm, qmc

    x = norm.ppf(qmc.Halton(_COVARIATES, seed=0).random(_POPULATION)).T
    columns = shape.columns(x)
    units = columns["covariates"].assign(score=x[0], **columns["challengers"])
    return units, _by_arm(effects, x)


def _of_two_covariates(x: Floats) -> list[Any]:
    return [0.3 * (x[0] + x[1])]


def _of_one_arm_in_three(x: Floats) -> list[Any]:
    return [0.0, 0.3 * x[0], -0.1]


def _linear(x: Floats) -> list[Any]:
    return [0.4 * (x[0] + x[1]) - 0.2]


def _in_two_corners(x: Floats) -> list[Any]:
    return [2.0 * (x[0] * x[1] > 0.5) - 0.5]


_SHAPES = {
    "challenger": _Shape(challengers=(1, 3, 4, 5)),
    "arms": _Shape(arms=3),
    "learnt": _Shape(learnt=True),
    "together": _Shape(arms=2, challengers=(1,), learnt=True),
}


def _asked(shape: _Shape, baseline: float | str) -> dict[str, Any]:
    arm = 1 if shape.arms > 1 and baseline != "none" else None
    return {"baseline": baseline, "baseline_arm": arm, "learn_score": shape.learnt}


def _worlds() -> Iterator[MenuWorld]:
    for name, kind, rows, effects in (
        ("challenger", "challenger", 10_000, _of_two_covariates),
        ("arms", "arms", 10_000, _of_one_arm_in_three),
        ("learnt-linear", "learnt", 10_000, _linear),
        ("learnt-corner", "learnt", 20_000, _in_two_corners),
    ):
        shape = _SHAPES[kind]
        yield MenuWorld(
            name=name,
            rows=rows,
            draw=partial(_noisy, shape, effects),
            asked=_asked(shape, 0.0 if shape.challengers else "none"),
            population=partial(_population, shape, effects),
        )
    for (kind, shape), trap in product(_SHAPES.items(), ("null", "revenue", "cost")):
        # Harm is likeliest in moving away from the arm that hides a long tail.
        today = 0.0 if shape.challengers else "all" if trap == "cost" else "none"
        draws = {
            "null": partial(_noisy, shape, None),
            "revenue": partial(_rare_revenue, shape),
            "cost": partial(_costs_cancel, shape),
        }
        rows = 10_000 if trap == "revenue" else 4_000
        yield MenuWorld(
            name=f"{kind}-{trap}", rows=rows, draw=draws[trap], asked=_asked(shape, today)
        )


MENU_WORLDS = {world.name: world for world in _worlds()}
