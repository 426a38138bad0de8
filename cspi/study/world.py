"""A source of experiments whose truth is known."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cspi.arrays import Bools, Floats
from cspi.data.experiment import Experiment
from cspi.design.question import Problem, pose
from cspi.policy.cutoffs import NO_ONE
from cspi.policy.grid import Grid
from cspi.settings import Goal, Options

# A true gain within rounding error of its floor is at the floor.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False)
class Population:
    """Each score's share of units, and its mean effects as metrics × scores.

    Effects are turned so that more is better, with any cost taken off.
    """

    score: Floats
    share: Floats
    effects: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class World:
    """`hcpi-finite` is run only where `options` states a scale."""

    name: str
    rows: int
    draw: Callable[[np.random.Generator, int], Experiment]
    population: Population
    cutoffs: tuple[float, ...]
    baseline: float = NO_ONE
    goal: Goal = field(default_factory=Goal)
    options: Options = field(default_factory=Options)

    @cached_property
    def truth(self) -> Floats:
        """Metrics × cutoffs: the true change from the baseline."""
        people = self.population
        grid = Grid(np.array(self.cutoffs), self.baseline)
        treated = np.array([rule.treats(people.score) for rule in grid.rules], dtype=float)
        moved = treated - grid.baseline_rule.treats(people.score)
        return np.asarray((people.effects * people.share) @ moved.T)

    @cached_property
    def harmful(self) -> Bools:
        """Cutoffs that are no better than the baseline, or that reach a guardrail's margin."""
        floors = [self.goal.min_gain, *(-rail.margin for rail in self.goal.guardrails)]
        room = self.truth.T - np.array(floors)
        return np.asarray(room.min(axis=1) <= _ROUNDING)

    def replicate(self, seed: int, number: int) -> Problem:
        """One experiment, with a seed of its own for the review.

        It depends on nothing but the arguments and the world's name, so any worker may draw it,
        and learners meet the same rows. Spawned keys keep these draws apart from a review's.
        """
        key = (zlib.crc32(self.name.encode()), number)
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
        review_seed = int(rng.integers(2**32))
        return pose(
            self.draw(rng, self.rows),
            baseline=self.baseline,
            cutoffs=self.cutoffs,
            seed=review_seed,
            goal=self.goal,
            options=self.options,
        )
