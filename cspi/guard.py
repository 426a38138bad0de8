"""The small-sample guard.

With unequal arms and a rare or skewed outcome, the small arm often shows no large value between
two cutoffs. The estimate is then high and its standard error low together, and the normal bound
passes a useless change far more often than γ. The guard takes the wider of two margins:

- the usual one, corrected for skew (a Cornish-Fisher term for a studentised mean) and for having
  few effective units (Student's t);
- one from the spread that the estimate would have if the assignment were drawn again, which
  borrows the tail that the small arm lacks from the large one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, stdtrit

from cspi.arrays import Bools, Floats, Ints, ratio
from cspi.sums import GuardSums, Moments

LEAST_ROWS_PER_ARM = 10
LEAST_CLUSTERS_PER_ARM = 5
LEAST_EVENTS = 10

# Past this the expansions behind the correction stop being accurate.
_WORST_SKEW = -1.5


@dataclass(frozen=True, eq=False)
class Guard:
    """Arrays are metrics × cutoffs, except the covariance and the degrees of freedom."""

    pooled_covariance: Floats
    pooled_se: Floats
    pooled_skew: Floats
    skew: Floats
    degrees_of_freedom: Floats

    @classmethod
    def from_sums(cls, sums: GuardSums, scores: Moments, arms_differ: Bools) -> "Guard":
        """`arms_differ` marks metrics that break even at an effect other than zero.

        The arms of such a metric differ in spread and skew just where it matters, which pooling
        hides. So its own scores are consulted too, and the pooled skew earns no narrower margin.
        """
        shape = sums.events.shape
        covariance = (
            sums.modelled_effect.covariance() + sums.pooled_products / (scores.weight or 1.0) ** 2
        )
        pooled_se = np.sqrt(np.diag(covariance)).reshape(shape)
        pooled_skew = _harmful_skew(sums.pooled_cubes, sums.pooled_products).reshape(shape)
        own_se = np.sqrt(np.diag(scores.covariance())).reshape(shape)
        own_skew = _harmful_skew(sums.score_cubes, scores.products).reshape(shape)
        wider_se, worse_skew = _borrow_from_widest(
            pooled_se, own_se, np.minimum(pooled_skew, own_skew)
        )
        # Satterthwaite's count, as if a cluster's rows moved together: the worst case.
        freedom = ratio(sums.leverage_squares**2, sums.leverage_fourths)
        return cls(
            pooled_covariance=covariance,
            pooled_se=np.where(arms_differ, wider_se, pooled_se),
            pooled_skew=np.where(arms_differ, 0.0, pooled_skew),
            skew=np.where(arms_differ, worse_skew, pooled_skew),
            degrees_of_freedom=np.maximum(freedom, 1.0),
        )

    def margins(self, se: Floats, z: float, chosen: Ints) -> Floats:
        t = -stdtrit(self.degrees_of_freedom[chosen], ndtr(-z))
        studentised = se[:, chosen] * (t - self.skew[:, chosen] * (2 * z**2 + 1) / 6)
        redrawn = np.maximum(z + self.pooled_skew[:, chosen] * (z**2 - 1) / 6, z / 2)
        return np.maximum(studentised, self.pooled_se[:, chosen] * redrawn)


def _borrow_from_widest(pooled_se: Floats, own_se: Floats, skew: Floats) -> tuple[Floats, Floats]:
    """A narrow cutoff may miss the small arm's tail altogether; the widest one sees the most of it.

    Its excess of own over pooled spread carries over as it is. Its skew is scaled up, because
    skew grows as the root of the number of rows falls.
    """
    widest = np.arange(len(pooled_se))[:, np.newaxis], pooled_se.argmax(axis=1)[:, np.newaxis]
    excess = np.maximum(ratio(own_se[widest], pooled_se[widest]), 1)
    borrowed = np.maximum(ratio(skew[widest] * pooled_se[widest], pooled_se), _WORST_SKEW)
    return pooled_se * excess, np.minimum(skew, borrowed)


def _harmful_skew(cubes: Floats, products: Floats) -> Floats:
    """Only a long lower tail makes a lower bound too high, so the other sign earns no credit."""
    return np.clip(ratio(cubes, np.maximum(np.diag(products), 0) ** 1.5), _WORST_SKEW, 0)
