"""Whether the scores in service still look like those that a review saw.

A review knows the share of its units that each cutoff would treat. The units in service are counted
between the same cutoffs, and the two shares are compared at each.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import rel_entr

from cspi.arrays import Floats, Ints, widened
from cspi.policy.rule import Rule

FALSE_ALARMS = 0.005  # About the most that one comparison of sound scores may have.
# In Cohen's h. This much takes a share of 50% to 55%, or one of 2% to 3.6%.
LEAST_SHIFT = 0.1


@dataclass(frozen=True, kw_only=True)
class Reference:
    """A review's scores, as the `shares` of its units that `rules` on one score treat.

    Attributes:
        rules: At least one, each with a finite cutoff, in any order.
        units: How many independent units the review had.
        rows_per_unit: The mean size of its clusters. Rows in service count as that much fewer.
        least_shift: A smaller difference is no drift, however many units show it.
    """

    rules: tuple[Rule, ...]
    shares: tuple[float, ...]
    units: float
    rows_per_unit: float = 1.0
    least_shift: float = LEAST_SHIFT

    def count(self, scores: ArrayLike) -> Ints:
        """Count finite scores between the cutoffs. Counts add up, from one unit or from many."""
        oriented = self._sign * np.atleast_1d(widened(scores))
        bins = np.searchsorted(self._edges, oriented, side="right")
        return np.bincount(bins, minlength=len(self.rules) + 1)

    def treated_shares(self, counts: Ints) -> Floats:
        """The share of the counted units that each rule treats."""
        from_the_top = np.cumsum(counts[::-1])[::-1]
        cutoffs = self._sign * np.array([rule.cutoff for rule in self.rules])
        return np.asarray(from_the_top[np.searchsorted(self._edges, cutoffs) + 1] / counts.sum())

    @property
    def _sign(self) -> int:
        return -1 if self.rules[0].treat_below else 1

    @cached_property
    def _edges(self) -> Floats:
        return np.sort([self._sign * rule.cutoff for rule in self.rules])


@dataclass(frozen=True)
class Shares:
    """The share of units that a rule treats `now`, and treated in the review."""

    rule: Rule
    now: float
    reviewed: float


@dataclass(frozen=True, kw_only=True)
class Drift:
    """A comparison of `units` scores with a review's.

    Attributes:
        drifted: At some cutoff the shares differ by more than chance, and by enough to matter.
        widest: Where they differ most.
        served: The shares of the rule in service, if the review had that rule.
    """

    units: int
    drifted: bool
    widest: Shares
    served: Shares | None = None


def compare(reference: Reference, counts: Ints, served: Rule | None = None) -> Drift:
    """Compare the sum of some of `reference.count`'s results with the review.

    Each cutoff has a two-sample likelihood-ratio test, whose tail, unlike the normal's, holds for
    rare shares and small batches. The chance of a false alarm is divided between the cutoffs.

    Examples:
        >>> half = Reference(rules=(Rule(score="risk", cutoff=0.5),), shares=(0.5,), units=1000)
        >>> scores = np.linspace(0, 1, 200)
        >>> [compare(half, half.count(each)).drifted for each in (scores, 100 * scores)]
        [False, True]
    """
    if not (units := int(counts.sum())):
        raise ValueError("No unit has been counted yet.")
    now, then = reference.treated_shares(counts), np.clip(reference.shares, 0, 1)
    n, m = units / reference.rows_per_unit, reference.units
    pooled = (n * now + m * then) / (n + m)
    surprise = n * _divergence(now, pooled) + m * _divergence(then, pooled)
    shift = 2 * np.abs(np.arcsin(np.sqrt(now)) - np.arcsin(np.sqrt(then)))
    alarms = (surprise > math.log(len(now) / FALSE_ALARMS)) & (shift > reference.least_shift)
    shares = [
        Shares(*each) for each in zip(reference.rules, now.tolist(), then.tolist(), strict=True)
    ]
    widest = np.argmax(np.abs(now - then) * (alarms if alarms.any() else 1))
    drift = Drift(units=units, drifted=bool(alarms.any()), widest=shares[widest])
    same = (each for each in shares if served and each.rule.key == served.key)
    return replace(drift, served=next(same, None))


def _divergence(share: Floats, pooled: Floats) -> Floats:
    pooled = np.clip(pooled, 1e-15, 1 - 1e-15)  # Rounding must not make a difference infinite.
    return np.asarray(rel_entr(share, pooled) + rel_entr(1 - share, 1 - pooled))
