"""The small-sample guard.

With unequal arms and a rare or skewed outcome, the small arm often shows no large value between
two cutoffs. The estimate is then high and its standard error low together, and the normal bound
passes a useless change far more often than γ. The guard takes the wider of two margins:

- the usual one, corrected for skew (a Cornish-Fisher term for a studentised mean) and for having
  few effective units (Student's t);
- one from the spread that the estimate would have if the assignment were drawn again, which
  borrows the tail that the small arm lacks from the large one.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, stdtrit

from cspi.arrays import Bools, Floats, Ints, ratio
from cspi.sums import GuardSums, Moments

LEAST_ROWS_PER_ARM = 10
LEAST_CLUSTERS_PER_ARM = 5
LEAST_EVENTS = 10

# Past this the expansions behind the correction stop being accurate.
_WORST_SKEW = -1.5
# A sample that lacks its largest values understates its own skew. Chosen by simulation.
_OWN_SKEW_ALLOWANCE = 1.5


@dataclass(frozen=True, eq=False)
class Guard:
    """Arrays are metrics × cutoffs, except the covariance and the degrees of freedom."""

    pooled_covariance: Floats
    pooled_se: Floats
    pooled_skew: Floats
    skew: Floats
    degrees_of_freedom: Floats

    @classmethod
    def from_sums(cls, sums: GuardSums, scores: Moments, rows: Floats, offset: Bools) -> "Guard":
        """`rows` is arms × cutoffs. `offset` marks metrics that break even away from no effect."""
        shape = sums.events.shape
        covariance = (
            sums.modelled_effect.covariance() + sums.pooled_products / (scores.weight or 1.0) ** 2
        )
        skew = _harmful_skew(sums.pooled_cubes, sums.pooled_products).reshape(shape)
        # Satterthwaite's count, as if a cluster's rows moved together: the worst case.
        freedom = ratio(sums.leverage_squares**2, sums.leverage_fourths)
        pooled_se = np.sqrt(np.diag(covariance)).reshape(shape)
        for_like_arms = cls(covariance, pooled_se, skew, skew, np.maximum(freedom, 1.0))
        return for_like_arms._allowing_unlike_arms(sums, scores, rows, offset)

    def _allowing_unlike_arms(
        self, sums: GuardSums, scores: Moments, rows: Floats, offset: Bools
    ) -> "Guard":
        """Widen the guard for metrics whose arms differ even when the gain is nil.

        Those are the ones with an offset, and those with a cost already taken off, which shows as a
        usual value that differs between the arms. Pooling hides their spread and skew, so their
        own scores are consulted too. A narrow cutoff may miss the small arm's tail altogether, so
        each borrows from the widest.
        """
        pooled_se, shape = self.pooled_se, self.pooled_se.shape
        widest = np.arange(shape[0])[:, np.newaxis], pooled_se.argmax(axis=1)[:, np.newaxis]
        events, moved = sums.events_by_arm[:, *widest], rows[:, widest[1]]
        has_usual_value = (2 * events < moved).any(axis=0)
        unlike = offset | (has_usual_value & (sums.usual_values_differ[:, np.newaxis] > 0))

        own_se = np.sqrt(np.diag(scores.covariance())).reshape(shape)
        excess = np.maximum(ratio(own_se, pooled_se)[widest], _excess_of_events(events, moved))
        own_skew = _harmful_skew(_OWN_SKEW_ALLOWANCE * sums.score_cubes, scores.products)
        skew = np.minimum(self.skew, own_skew.reshape(shape))
        # Skew grows as the root of the number of rows falls.
        borrowed = np.maximum(ratio((skew * pooled_se)[widest], pooled_se), _WORST_SKEW)
        return replace(
            self,
            pooled_se=np.where(unlike, pooled_se * np.maximum(excess, 1), pooled_se),
            pooled_skew=np.where(unlike, 0.0, self.pooled_skew),
            skew=np.where(unlike, np.minimum(skew, borrowed), self.skew),
        )

    def margins(self, se: Floats, z: float, chosen: Ints) -> Floats:
        t = -stdtrit(self.degrees_of_freedom[chosen], ndtr(-z))
        studentised = se[:, chosen] * (t - self.skew[:, chosen] * (2 * z**2 + 1) / 6)
        redrawn = np.maximum(z + self.pooled_skew[:, chosen] * (z**2 - 1) / 6, z / 2)
        return np.maximum(studentised, self.pooled_se[:, chosen] * redrawn)


def _excess_of_events(events: Floats, rows: Floats) -> Floats:
    """The spread over the pooled one, if the arms' events differ in number but not in size.

    The small arm has too few events to show how large one can be. It is credited with one standard
    deviation more than it showed, because a low count is also what flatters the estimate.
    """
    rate = ratio(events + np.sqrt(events) * (rows == rows.min(axis=0)), rows)
    # Each arm's rate counts by the other arm's share.
    excess = np.sqrt(ratio((rate * rows[::-1]).sum(axis=0), events.sum(axis=0)))
    return np.where((2 * events < rows).all(axis=0), excess, 1.0)


def _harmful_skew(cubes: Floats, products: Floats) -> Floats:
    """Only a long lower tail makes a lower bound too high, so the other sign earns no credit."""
    return np.clip(ratio(cubes, np.maximum(np.diag(products), 0) ** 1.5), _WORST_SKEW, 0)
