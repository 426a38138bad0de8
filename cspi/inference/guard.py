"""The small-sample guard.

A rare or skewed outcome often shows no large loss between two cutoffs, by chance. The estimate is
then high and its standard error low together, and the normal bound passes a useless change far
more often than γ. The guard widens the margin in three ways:

- It corrects for skew (a Cornish-Fisher term for a studentised mean) and for having few effective
  units (Student's t).
- It keeps the standard error above the size of a large loss, because a sample that holds only a
  few such losses may lack a larger one.
- Where the small arm can expect few events, it also asks what spread the estimate would have if
  the assignment were drawn again, which borrows the large arm's tail. If it shows almost none,
  nothing says that its events are no larger than the other arm's, and that margin is doubled.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from cspi.arrays import Bools, Floats, Ints, ratio
from cspi.estimation.sums import GuardSums, Moments, Tails

LEAST_ROWS_PER_ARM = 10
LEAST_CLUSTERS_PER_ARM = 5
LEAST_EVENTS = 10

# Past this the expansions behind the correction stop being accurate.
_WORST_SKEW = -1.5
# The skew of a count of 25 events. With less, an arm shows its own spread well enough.
_SKEW_OF_FEW_EVENTS = -0.2

# These were chosen by simulation; docs/study.md gives the harm and the cost.
_LEAST_SE_IN_LARGE_LOSSES = 1.5
_DEVIATIONS_OF_MOVED_LOSS = 3.0
_DEVIATIONS_OF_BORROWED_LOSS = 1.0
_EVENTS_THAT_SHOW_A_SIZE = 5
_ALLOWANCE_FOR_UNKNOWN_SIZE = 2.0


@dataclass(frozen=True, eq=False)
class Guard:
    """The terms of the guard's margins. Arrays are metrics × rules, unless named otherwise."""

    pooled_covariance: Floats
    pooled_se: Floats
    pooled_skew: Floats
    own_skew: Floats
    large_loss: Floats
    size_is_unknown: Bools
    degrees_of_freedom: Floats

    @classmethod
    def from_sums(cls, sums: GuardSums, gains: Moments) -> "Guard":
        shape, weight = sums.events.shape, gains.weight or 1.0
        # With several arms or whole strata, the products give only the correlation.
        scale = np.sqrt(np.maximum(ratio(sums.pooled_squares, np.diag(sums.pooled_products)), 0))
        pooled = sums.pooled_products * np.outer(scale, scale)
        covariance = sums.modelled_effect.covariance() + pooled / weight**2
        # Satterthwaite's count, as if a cluster's rows moved together: the worst case.
        freedom = ratio(sums.leverage_squares**2, sums.leverage_fourths)
        return cls(
            pooled_covariance=covariance,
            pooled_se=np.sqrt(np.diag(covariance)).reshape(shape),
            pooled_skew=_harmful_skew(sums.pooled_cubes, pooled).reshape(shape),
            own_skew=_harmful_skew(sums.gain_cubes, gains.products).reshape(shape),
            large_loss=_large_loss(sums.moved_tails, sums.flank_tails) / weight,
            size_is_unknown=sums.flank_events_by_arm.min(axis=0) < _EVENTS_THAT_SHOW_A_SIZE,
            degrees_of_freedom=np.maximum(freedom, 1.0),
        )

    def margins(self, se: Floats, z: float, chosen: Ints) -> Floats:
        se, pooled_skew = se[:, chosen], self.pooled_skew[:, chosen]
        # A smooth maximum: a floor of half the standard error adds 1.5% to it.
        floor = _LEAST_SE_IN_LARGE_LOSSES * self.large_loss[:, chosen]
        floored_se = np.sqrt(np.hypot(se**2, floor**2))
        t = -stdtrit(self.degrees_of_freedom[chosen], ndtr(-z))
        skew = np.minimum(pooled_skew, self.own_skew[:, chosen])
        studentised = floored_se * t - se * skew * (2 * z**2 + 1) / 6
        redrawn = self.pooled_se[:, chosen] * np.maximum(z + pooled_skew * (z**2 - 1) / 6, z / 2)
        redrawn *= np.where(self.size_is_unknown[:, chosen], _ALLOWANCE_FOR_UNKNOWN_SIZE, 1.0)
        has_few_events = pooled_skew < _SKEW_OF_FEW_EVENTS
        return np.where(has_few_events, np.maximum(studentised, redrawn), studentised)


def _large_loss(moved: Tails, flank: Tails) -> Floats:
    """Estimate the size of a large loss, from the moved rows and from their whole flank.

    A narrow cutoff may move no large loss by chance. The flank's size is scaled down where the
    moved rows' gains are smaller than the flank's, as they are among those who spend little.
    """
    own, borrowed = (ratio(tails.gain_squares, tails.rows) for tails in (moved, flank))
    scale = np.where(own < borrowed, np.sqrt(ratio(np.maximum(own, 0), borrowed)), 1.0)
    return np.maximum(
        _loss_size(moved, _DEVIATIONS_OF_MOVED_LOSS),
        scale * _loss_size(flank, _DEVIATIONS_OF_BORROWED_LOSS),
    )


def _loss_size(tails: Tails, deviations: float) -> Floats:
    """The mean loss plus some standard deviations, with each loss weighted by its square.

    That weight is its share of the variance, so the many rows where nothing happened do not count.
    """
    squares, cubes, fourths = tails.losses
    # A cluster's loss that later rows cancel leaves rounding error behind.
    squares = np.where(squares > 1e-9 * tails.gain_squares, squares, 0.0)
    mean = ratio(cubes, squares)
    return mean + deviations * np.sqrt(np.maximum(ratio(fourths, squares) - mean**2, 0))


def _harmful_skew(cubes: Floats, products: Floats) -> Floats:
    """Give the skew where it is negative: only a long lower tail makes a lower bound too high."""
    return np.clip(ratio(cubes, np.maximum(np.diag(products), 0) ** 1.5), _WORST_SKEW, 0)
