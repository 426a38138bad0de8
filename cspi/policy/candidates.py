"""The rules that a review chooses from, as the statistics see them.

A rule *moves* the rows to which it gives another treatment than the baseline does. Every estimate
and covariance is made of sums over moved rows, so that is all that a set of rules has to provide.
"""

from collections.abc import Sequence
from typing import Protocol

from cspi.arrays import Bools, Floats, Ints
from cspi.policy.rule import Rule


class UnitSums(Protocol):
    """Write U[g, r] for the sum of a value over the rows of unit g that rule r moves."""

    def products(self, first: Floats, second: Floats) -> Floats:
        """Σ_g U_first[g, r] · U_second[g, s], for every pair of rules r and s."""

    def powers(self, values: Floats, power: int) -> Floats:
        """Σ U[g, r] ** power, over the units whose U[g, r] is positive. Power 0 counts them."""


class Moves(Protocol):
    """Some rows, and which of them each rule moves."""

    @property
    def treated_today(self) -> Bools:
        """The rows that the baseline treats. A move takes their treatment away."""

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

    def __len__(self) -> int: ...

    def moves(self, bins: Ints) -> Moves:
        """The moves of rows that lie in these bins."""

    def best(self, values: Floats, among: Bools) -> int:
        """The position of the largest value among the marked rules."""
