"""The rules that a review chooses from, as the statistics see them.

A rule *moves* the rows to which it gives another treatment than the baseline does. Every estimate
and covariance is made of sums over moved rows, so that is all that a set of rules has to provide.

With K treated arms a row has K possible moves, one to each arm that it is not in today. Values are
then K × rows, in the order of `destinations`; a plain vector stands for all K.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from cspi.arrays import ArmNumbers, Bools, Floats, Ints
from cspi.policy.rule import Rule
from cspi.text import Label


@dataclass(frozen=True, eq=False)
class Family:
    """The rules that differ only in their cutoff, by position. They make one gain curve."""

    score: str
    arm: Label | None
    positions: Ints


def destinations(today: ArmNumbers, treated_arms: int) -> ArmNumbers:
    """K × rows: the arms to which each row can move. The control takes the place of its own."""
    arms = np.arange(1, treated_arms + 1, dtype=np.int8)[:, np.newaxis]
    return np.asarray(arms * (arms != today))


class UnitSums(Protocol):
    """Write U[g, r] for the sum of a value over the rows of unit g that rule r moves."""

    def products(self, first: Floats, second: Floats) -> Floats:
        """Σ_g U_first[g, r] · U_second[g, s], for every pair of rules r and s."""

    def powers(self, values: Floats, power: int) -> Floats:
        """Σ U[g, r] ** power, over the units whose U[g, r] is positive. Power 0 counts them."""


class Moves(Protocol):
    """Some rows, and which of them each rule moves."""

    @property
    def today(self) -> ArmNumbers:
        """The number of the arm that the baseline gives each row."""

    def total(self, values: Floats | Bools) -> Floats:
        """For each rule, the sum of a value over the rows that it moves."""

    def flank_total(self, values: Floats | Bools) -> Floats:
        """For each rule, the sum over its flank: all rows that could be moved as it moves some."""

    def by_unit(self, unit: Ints | None) -> UnitSums:
        """Group the rows into independent units. With None, each row is one."""


class Candidates(Protocol):
    """A set of rules, fixed without looking at the outcomes that will test them."""

    @property
    def rules(self) -> Sequence[Rule]: ...

    @property
    def baseline_rule(self) -> Rule: ...

    @property
    def cutoffs(self) -> Floats: ...

    @property
    def families(self) -> Sequence[Family]: ...

    def __len__(self) -> int: ...

    def locate(self, units: pd.DataFrame) -> Ints:
        """Put rows into bins, inside which every rule gives all rows the same arm."""

    def weigh(self, bins: Ints, weight: Floats | None) -> Floats:
        """The weight in each bin. It adds across partitions."""

    def shares(self, weight_by_bin: Floats) -> tuple[Floats, float]:
        """The share of units that each rule treats, and that the baseline does."""

    def moves(self, bins: Ints) -> Moves:
        """The moves of rows that lie in these bins."""

    def best(self, values: Floats, among: Bools) -> int:
        """The position of the largest value among the marked rules."""
