"""The rows that the checks look at, and how surprising their assignment is."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cspi.arrays import Bools, Floats, Ints, stream
from cspi.data.experiment import Experiment
from cspi.design.question import Problem

# Surprise is minus the log of a bound on a chance. The bound is cautious: the true chances are
# some ten times smaller than these.
UNLIKELY = -math.log(1e-2)
CERTAIN = -math.log(1e-5)
# The same as UNLIKELY for a normal statistic: about one sound experiment in 1,000 gets this far.
DOUBTFUL_Z = 3.3


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows with overlap and weight.

    Attributes:
        weight: Scaled so that the largest is one.
        chance: Each row's chance of treatment, if assignment is sound.
        cluster: Numbered from zero, but not every number need be present.
        allowance: The surprise that a doubt forgoes because several arms are each examined.
    """

    experiment: Experiment
    rows: Ints
    treatment: Bools
    weight: Floats
    chance: Floats
    cluster: Ints | None
    allowance: float = 0.0

    def take(self, column: NDArray[Any]) -> NDArray[Any]:
        return column if len(self.rows) == len(column) else column[self.rows]

    @cached_property
    def excess(self) -> Floats:
        """Treatment received less treatment expected, weighted."""
        return self.weight * (self.treatment - self.chance)

    @cached_property
    def spread(self) -> Floats:
        return self.weight * self.chance * (1 - self.chance)

    @cached_property
    def variance(self) -> Floats:
        """Of each row's `excess`."""
        return self.weight * self.spread

    @cached_property
    def residual(self) -> Floats:
        """The outcome less its mean in the row's arm."""
        outcome, arm = self.take(self.experiment.outcome), self.treatment.astype(np.intp)
        means = np.bincount(arm, self.weight * outcome)[arm] / np.bincount(arm, self.weight)[arm]
        return np.asarray(outcome - means)

    @cached_property
    def cluster_correlation(self) -> float:
        """The correlation of treatment inside clusters: 1 if each was assigned as a whole."""
        if self.cluster is None:
            return 0.0
        excess = self.treatment - self.chance
        excess -= excess.mean()
        alone = excess @ excess
        together = np.square(np.bincount(self.cluster, excess)).sum() - alone
        at_most = np.square(np.bincount(self.cluster, np.abs(excess))).sum() - alone
        return float(np.clip(together / at_most, 0, 1)) if at_most > 0 else 0.0

    def shares(self, group: Bools) -> tuple[float, float]:
        """The share of a group that was treated, and the share that should have been."""
        weight = self.weight * group
        total = weight.sum()
        return float(weight @ self.treatment / total), float(weight @ self.chance / total)

    def surprise(self, contrast: Floats | Bools) -> float:
        """How far the sum of `contrast * excess` is from zero, by Bennett's inequality.

        A normal tail would raise false alarms with a small arm, heavy weights or few clusters.
        This bound holds for them all, because it allows for the most that one unit can add.
        """
        total = float(contrast @ self.excess)
        signed = math.copysign(1, total) * self.weight * contrast
        moves = signed * (1 - self.chance), -signed * self.chance, contrast * self.excess
        variance, step = _variance_and_step(*moves)
        if self.cluster is not None:
            by_cluster = (np.bincount(self.cluster, move).astype(float) for move in moves)
            whole = _variance_and_step(*by_cluster)
            variance += self.cluster_correlation * (whole[0] - variance)
            step += self.cluster_correlation * (whole[1] - step)
        if variance <= 0 or step**2 <= 0:
            return 0.0
        reach = step * abs(total) / variance
        return variance / step**2 * ((1 + reach) * math.log1p(reach) - reach) - math.log(2)


def _variance_and_step(if_treated: Floats, if_not: Floats, seen: Floats) -> tuple[float, float]:
    # Weights may differ by arm, and then the variance seen is the larger.
    variance = max(abs(if_treated @ if_not), seen @ seen)
    return float(variance), float(max(if_treated.max(), if_not.max()))


def usable_rows(problem: Problem) -> Bools:
    """The rows with overlap and weight. No estimate uses the others, so no check compares them."""
    overlap, weight = ~problem.assignment.no_overlap, problem.experiment.weight
    return overlap if weight is None else overlap & (weight > 0)


def draw_sample(problem: Problem, most: int) -> Sample:
    """Draw about `most` usable rows. Without a column or strata, `chance` is the share treated."""
    experiment, rows = problem.experiment, np.flatnonzero(usable_rows(problem))
    if len(rows) > most:
        rows = _thin(rows, experiment.treatment[rows], most)
    treatment = experiment.treatment[rows]
    weight = np.ones(len(rows)) if experiment.weight is None else experiment.weight[rows]
    weight /= weight.max()
    stated = problem.assignment.propensity
    chance = (
        stated[rows]
        if isinstance(stated, np.ndarray)
        else np.full(len(rows), weight @ treatment / weight.sum())
    )
    cluster = None if experiment.cluster is None else experiment.cluster[rows]
    return Sample(experiment, rows, treatment, weight, chance, cluster)


def _thin(rows: Ints, treatment: Bools, most: int) -> Ints:
    """The same share of each arm, at random, so that no arm is lost and the ratio is kept."""
    rng, kept = stream(0, "health"), np.zeros(len(rows), dtype=bool)
    for arm in (treatment, ~treatment):
        size = np.count_nonzero(arm)
        chosen = np.zeros(size, dtype=bool)
        chosen[rng.choice(size, math.ceil(size * most / len(rows)), replace=False)] = True
        kept[arm] = chosen
    return rows[kept]
