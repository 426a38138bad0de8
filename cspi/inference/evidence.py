"""What the sums of one side say about every cutoff."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cspi.arrays import Bools, Floats, Ints, Singles, stream
from cspi.design.question import Question
from cspi.design.split import SideName
from cspi.estimation.sums import Sums
from cspi.inference.band import draw_errors
from cspi.inference.guard import Guard
from cspi.inference.screening import Exclusion, has_one_arm, lacks_overlap, screen
from cspi.policy.candidates import Family
from cspi.results import Curve


@dataclass(frozen=True, eq=False)
class Evidence:
    """Estimates as metrics × cutoffs arrays.

    Nothing here depends on the question's γ or method, so a study can share it between them.
    """

    question: Question
    sums: Sums

    @cached_property
    def estimate(self) -> Floats:
        return self.sums.gains.mean().reshape(-1, len(self.question.candidates))

    @cached_property
    def covariance(self) -> Floats:
        return self.sums.gains.covariance()

    @cached_property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.covariance)).reshape(self.estimate.shape)

    @cached_property
    def excluded(self) -> dict[int, Exclusion]:
        return screen(self.question, self.sums, self.se)

    @cached_property
    def testable(self) -> Bools:
        return np.array([at not in self.excluded for at in range(len(self.question.candidates))])

    @cached_property
    def amply_testable(self) -> Bools:
        """The rules that half as many units could test."""
        return self.at_size(self.sums.support.units / 2).testable

    @cached_property
    def has_overlap(self) -> Bools:
        return ~(lacks_overlap(self.sums.support) | has_one_arm(self.sums.support))

    @cached_property
    def guard(self) -> Guard | None:
        if self.sums.guard is None:
            return None
        return Guard.from_sums(self.sums.guard, self.sums.gains)

    @cached_property
    def simulated_errors(self) -> Singles:
        """Rules × simulations, for joint critical values."""
        if self.guard is None or self.sums.guard is None:
            return self._draw(self.covariance)
        pooled = self._draw(self.guard.pooled_covariance)
        if not self.sums.guard.rows_in_whole_strata:
            return pooled
        # Where strata treat different shares, the outcome models take the strata's levels for an
        # effect. That cancels in the estimate but not in the pooled covariance, whose rules then
        # seem more alike than they are.
        return max(pooled, self._draw(self.covariance), key=lambda each: each.max(axis=0).mean())

    def _draw(self, covariance: Floats) -> Singles:
        rng = stream(self.question.seed, "critical value")
        return draw_errors(covariance, len(self.estimate), self.question.options.simulations, rng)

    def lower_bounds(self, critical_value: float, chosen: Ints) -> Floats:
        if self.guard is None:
            return self.estimate[:, chosen] - critical_value * self.se[:, chosen]
        return self.estimate[:, chosen] - self.guard.margins(self.se, critical_value, chosen)

    def at_size(self, units: float) -> "Evidence":
        """The same estimates with the precision that `units` independent units would give."""
        return Evidence(self.question, self.sums * (units / (self.sums.support.units or 1.0)))

    def curve(
        self, metric: int = 0, *, family: Family | None = None, among: Bools | None = None
    ) -> Curve:
        """One metric's curve along a family, at the marked rules or else all that have overlap."""
        candidates = self.question.candidates
        family = family or candidates.families[0]
        kept = family.positions[(self.has_overlap if among is None else among)[family.positions]]
        entries = metric * len(candidates) + kept
        return Curve(
            baseline=candidates.baseline_rule.cutoff,
            cutoffs=candidates.cutoffs[kept],
            gain=self.estimate[metric, kept],
            se=self.se[metric, kept],
            covariance=self.covariance[np.ix_(entries, entries)],
            treated_share=self.question.treated_share[kept],
            score=family.score,
            arm=family.arm,
            scale=self.question.scales.get(family.score),
            cap=self.question.cap,
        )


@dataclass(frozen=True, eq=False)
class Estimates:
    """The evidence of each side. For a method that does not split, all three are the same.

    Attributes:
        forecast: What selection sees: the tune side's estimates at the test side's size.
        testing: What the safety test sees.
        overall: What the final choice and the reported curve see: all rows, or with a learnt
            score only the test side.
    """

    by_side: Mapping[SideName, Evidence]
    forecast: Evidence
    testing: Evidence
    overall: Evidence

    @classmethod
    def from_sums(cls, question: Question, sums: Mapping[SideName, Sums]) -> "Estimates":
        sides = {name: Evidence(question, side_sums) for name, side_sums in sums.items()}
        testing = sides.get("test") or sides["all"]
        forecast = sides["tune"].at_size(testing.sums.support.units) if "tune" in sides else testing
        if question.learns_score:  # The tune rows made the score, so they cannot describe it.
            return cls({"test": testing}, forecast, testing, testing)
        return cls(sides, forecast, testing, sides["all"])
