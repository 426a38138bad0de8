"""A source of experiments whose truth is known."""

import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Floats
from cspi.data.experiment import Experiment
from cspi.design.question import Problem, Question, pose
from cspi.policy.cutoffs import NO_ONE
from cspi.policy.grid import Grid
from cspi.settings import Goal, Options

# A true gain within rounding error of its floor is at the floor.
_ROUNDING = 1e-12
KEEP = -1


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
    """A world with one score and two arms. `hcpi-finite` runs only if `options` has a scale."""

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
        rng, review_seed = replicate_stream(self.name, seed, number)
        asked = {"baseline": self.baseline, "cutoffs": self.cutoffs, "goal": self.goal}
        return pose(self.draw(rng, self.rows), **asked, seed=review_seed, options=self.options)

    @property
    def null(self) -> bool:
        """Whether no candidate is better than the baseline."""
        return bool(self.harmful.all())

    def note(self, question: Question, winner: int | None) -> float:
        """Reduce a choice to one number, which `judge` reads: here, the cutoff's position."""
        return KEEP if winner is None else winner

    def judge(self, notes: Floats) -> tuple[Bools, Floats, Bools]:
        """Say of each noted choice whether it adopted, what it truly gained and if it did harm."""
        adopted, chosen = notes != KEEP, notes.astype(np.intp)
        return adopted, adopted * self.truth[0, chosen], adopted & self.harmful[chosen]


@dataclass(frozen=True, eq=False, kw_only=True)
class MenuWorld:
    """A world with challengers, several arms or a learnt score, whose rules differ by replicate.

    Attributes:
        asked: The keywords of `cspi.improve` that pose its question.
        population: Draws many units, and each arm's true effect on them, as arms × units. It is
            None where every effect is nil.
    """

    name: str
    rows: int
    draw: Callable[[np.random.Generator, int], Experiment]
    asked: Mapping[str, Any]
    population: Callable[[], tuple[pd.DataFrame, Floats]] | None = None
    options: Options = field(default_factory=Options)

    @property
    def null(self) -> bool:
        return self.population is None

    def replicate(self, seed: int, number: int) -> Problem:
        rng, review_seed = replicate_stream(self.name, seed, number)
        return pose(self.draw(rng, self.rows), **self.asked, seed=review_seed, options=self.options)

    def note(self, question: Question, winner: int | None) -> float:
        """Note a choice's true gain, or NaN for a keep."""
        if winner is None or self.population is None:
            return np.nan if winner is None else 0.0
        (units, effects), candidates = self.population(), question.candidates
        new, old = (
            effects[rule.arm_numbers(units), np.arange(len(units))].mean()
            for rule in (candidates.rules[winner], candidates.baseline_rule)
        )
        return float(new - old)

    def judge(self, notes: Floats) -> tuple[Bools, Floats, Bools]:
        return ~np.isnan(notes), np.nan_to_num(notes), notes <= _ROUNDING


AnyWorld = World | MenuWorld


def replicate_stream(name: str, seed: int, number: int) -> tuple[np.random.Generator, int]:
    """Give the generator of one replicate's rows, and a seed of its own for the review.

    They depend on nothing but the arguments, so any worker may draw them, and learners meet the
    same rows. Spawned keys keep these draws apart from a review's.
    """
    rng = np.random.default_rng(
        np.random.SeedSequence(seed, spawn_key=(zlib.crc32(name.encode()), number))
    )
    return rng, int(rng.integers(2**32))
