"""The sums that all inference starts from. They add across partitions."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from cspi.arrays import Floats, ratio


@dataclass(frozen=True, eq=False)
class _Additive:
    def __add__(self, other: Self) -> Self:
        """The sums of two sets of rows that share no cluster."""
        return self._map(lambda name, value: value + getattr(other, name))

    def __mul__(self, factor: float) -> Self:
        """The sums to expect from `factor` times as many units like these."""
        return self._map(lambda _, value: value * factor)

    def _map(self, change: Callable[[str, Any], Any]) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        changed = {name: change(name, value) for name, value in values.items() if value is not None}
        return replace(self, **changed)


@dataclass(frozen=True, eq=False)
class Moments(_Additive):
    """What a weighted mean over moved rows, and its covariance, are made of.

    With U[g] the signed, weighted sum over unit g's moved rows and W[g] the unit's whole weight:
    `total` is Σ U, `total_by_weight` is Σ W·U and `products` is Σ U·Uᵀ. U has one entry for each
    metric and cutoff, metric by metric.
    """

    weight: float
    weight_squares: float
    total: Floats
    total_by_weight: Floats
    products: Floats

    def mean(self) -> Floats:
        return self.total / (self.weight or 1.0)

    def covariance(self) -> Floats:
        """Σ (U - mean·W)(U - mean·W)ᵀ / (Σ W)²: the covariance of the means themselves."""
        mean = self.mean()
        mixed = np.outer(mean, self.total_by_weight)
        centred = self.products - (mixed + mixed.T) + self.weight_squares * np.outer(mean, mean)
        # What is left of a constant after centring is rounding error, not variance.
        varies = np.diag(centred) > 1e-13 * np.diag(self.products)
        return centred * np.outer(varies, varies) / (self.weight or 1.0) ** 2


@dataclass(frozen=True, eq=False)
class Support(_Additive):
    """How many rows each cutoff moves. `by_arm` counts those of a move's two arms."""

    units: float
    rows: float
    moved: Floats
    by_arm: Floats
    no_overlap: Floats
    weak_overlap: Floats


@dataclass(frozen=True, eq=False)
class Tails(_Additive):
    """Powers of the pseudo-outcomes that count against a move (losses) and for it (gains).

    `losses` is the powers 2, 3 and 4 × metrics × cutoffs, and `rows` has one count a cutoff.
    """

    losses: Floats
    gain_squares: Floats
    rows: Floats

    def __mul__(self, factor: float) -> Self:
        """More units reach further into a tail: its spread grows about as their fourth root."""
        scaled = super().__mul__(factor)
        squares, cubes, fourths = scaled.losses
        if_all_alike = ratio(cubes**2, squares)
        fourths = if_all_alike + (fourths - if_all_alike) * factor**0.5
        return replace(scaled, losses=np.array([squares, cubes, fourths]))


@dataclass(frozen=True, eq=False)
class GuardSums(_Additive):
    """What the small-sample guard needs. `cspi.estimation.guard_sums` says what each one is."""

    modelled_effect: Moments
    pooled_products: Floats
    pooled_squares: Floats
    pooled_cubes: Floats
    rows_in_whole_strata: float
    gain_cubes: Floats
    moved_tails: Tails
    flank_tails: Tails
    leverage_squares: Floats
    leverage_fourths: Floats
    events: Floats
    flank_events_by_arm: Floats
    clusters_by_arm: Floats | None


@dataclass(frozen=True, eq=False)
class Level(_Additive):
    """The outcome under the baseline, from the rows that were in the arm that it gives them.

    Each is weighted by one over that chance. `unseen` counts the rows that had no such chance.
    """

    weight: float
    total: float
    squares: float
    unseen: float

    def mean(self) -> float | None:
        """None if it cannot be known, or is within four standard errors of zero."""
        known = not self.unseen and self.total**2 > 16 * self.squares
        return self.total / self.weight if known else None


@dataclass(frozen=True, eq=False)
class Unadjusted(_Additive):
    """A plain comparison among the rows that each rule moves, with no model and no propensity.

    The first axis of `weight` and `total` sets the rows that had the rule's arm before those that
    had the baseline's.

    Attributes:
        moved: The weight of each rule's moved rows.
        total: Their weighted values, turned and net of cost, as 2 × metrics × rules.
    """

    moved: Floats
    weight: Floats
    total: Floats

    def gain(self, all_weight: float) -> Floats:
        """Metrics × rules: the difference in means, as a gain per unit."""
        with_rule, with_baseline = ratio(self.total, self.weight[:, np.newaxis])
        return np.asarray((with_rule - with_baseline) * self.moved / all_weight)


@dataclass(frozen=True, eq=False)
class Sums(_Additive):
    """One side's sums. Only the side that is reported has the last two."""

    gains: Moments
    support: Support
    guard: GuardSums | None
    level: Level | None = None
    unadjusted: Unadjusted | None = None
