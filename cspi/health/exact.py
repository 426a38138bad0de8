"""The checks that use every row. Each is facts that add up over parts, and a judgement of the sum.

To add a check, write its class and list it in `CHECKS`; its sentences go in `wording`. It then runs
on partitioned data, and in memory, where the whole experiment is the only part.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Ints
from cspi.data.facts import total
from cspi.data.origin import MarkedRows, Origin
from cspi.design.question import Problem
from cspi.health.additive import Context as Context
from cspi.health.additive import ExactCheck as ExactCheck
from cspi.health.finding import Finding, Status, found
from cspi.health.sample import usable_rows
from cspi.health.shape import Blanks, OutcomeTotals, RowsByCluster, RowsByUnit
from cspi.inference.guard import LEAST_CLUSTERS_PER_ARM, LEAST_ROWS_PER_ARM

_FAR_OUTSIDE = 0.25  # as a share of the score's range
# Repeats that could add more than this to the variance would loosen the guarantee noticeably.
_MOST_VARIANCE_FROM_REPEATS = 0.05

_Check = TypeVar("_Check", bound="ExactCheck")


@dataclass(frozen=True, eq=False)
class Coverage(ExactCheck):
    """Whether there are rows of both arms to compare. Pairs have controls first.

    Attributes:
        blocked_by_bin: The rows without overlap, in each bin of the score.
        usable: The rows with overlap and weight; `usable_clusters` counts their clusters.
    """

    by_bin: Ints
    blocked_by_bin: Ints
    blocked: MarkedRows
    in_one_arm_strata: MarkedRows
    overlapping: Ints
    usable: Ints
    usable_clusters: Ints

    @classmethod
    def of(cls, part: Problem) -> Self:
        experiment, blocked, usable = part.experiment, part.assignment.no_overlap, usable_rows(part)
        arms, bins = (~experiment.treatment, experiment.treatment), part.question.grid.bin_count
        clusters = [0, 0]
        if (cluster := experiment.cluster) is not None:
            clusters = [int(np.count_nonzero(np.bincount(cluster[usable & arm]))) for arm in arms]
        return cls(
            by_bin=np.bincount(part.bins, minlength=bins),
            blocked_by_bin=np.bincount(part.bins[blocked], minlength=bins),
            blocked=experiment.origin.find(blocked),
            in_one_arm_strata=experiment.origin.find(_in_one_arm_strata(part)),
            overlapping=np.array([np.count_nonzero(arm & ~blocked) for arm in arms]),
            usable=np.array([np.count_nonzero(arm & usable) for arm in arms]),
            usable_clusters=np.array(clusters),
        )

    def judge(self, whole: Context) -> Iterator[Finding]:
        by_rule = bool(self.blocked.count) and not self.overlapping.all()
        yield self._overlap(whole, by_rule)
        if not by_rule:
            yield self._arm_sizes(whole)

    def _overlap(self, whole: Context, by_rule: bool) -> Finding:
        if not self.blocked.count:
            return found("overlap", "pass", "overlap_everywhere")
        grid, gaps = whole.question.grid, sorted(whole.gaps, key=lambda gap: gap.low)
        subject = whole.origin.subject("propensity")
        where = {"subject": subject, "gaps": gaps, "rows": self.blocked}
        moves = grid.outward(self.by_bin.astype(float)) > 0
        blocked = grid.outward(self.blocked_by_bin.astype(float)) > 0
        hopeless = by_rule or bool(moves.any() and blocked[moves].all())
        if self.in_one_arm_strata.count and not gaps:
            status: Status = "stop" if hopeless else "warning"
            return found("overlap", status, "one_arm_strata", rows=self.in_one_arm_strata)
        if by_rule:
            return found("overlap", "stop", "decided_by_rule", where=where)
        if hopeless:
            baseline = grid.baseline
            return found("overlap", "stop", "every_cutoff_blocked", where=where, baseline=baseline)
        if gaps:
            return found("overlap", "warning", "found_gaps", where=where)
        return found("overlap", "pass", "stated_gaps", where=where)

    def _arm_sizes(self, whole: Context) -> Finding:
        seen: dict[str, Any] = {"subject": whole.origin.subject("treatment")}
        seen["some_unusable"] = self.usable.sum() < self.by_bin.sum()
        for unit, (control, treated), least in self.sizes():
            seen |= {"unit": unit, "treated": treated, "control": control, "least": least}
            if min(control, treated) < least:
                return found("arm sizes", "stop", "arm_too_small", **seen)
        return found("arm sizes", "pass", "arms_large_enough", **seen)

    def sizes(self) -> Iterator[tuple[str, Ints, int]]:
        """Each thing that is counted, its count in each arm, and the least that will do."""
        yield "row", self.usable, LEAST_ROWS_PER_ARM
        if self.usable_clusters.any():
            yield "cluster", self.usable_clusters, LEAST_CLUSTERS_PER_ARM


def _in_one_arm_strata(part: Problem) -> Bools:
    assignment = part.assignment
    if assignment.cell is None:
        return np.zeros(len(part.experiment), dtype=bool)
    return np.asarray(
        assignment.no_overlap & (assignment.counts.shares == 0).any(axis=0)[assignment.cell]
    )


@dataclass(frozen=True)
class Extent:
    """The lowest and highest of some values."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Any) -> Self:
        return cls(float(np.min(values)), float(np.max(values)))

    def __add__(self, other: "Extent") -> "Extent":
        return Extent(min(self.low, other.low), max(self.high, other.high))

    def shown(self, origin: Origin) -> "Extent":
        """A score's extent, with ends that print as dates or categories if they are."""
        return Extent(origin.shown(self.low), origin.shown(self.high))

    def is_far_from(self, value: float) -> bool:
        return max(self.low - value, value - self.high) > _FAR_OUTSIDE * (self.high - self.low)


@dataclass(frozen=True, eq=False)
class Ranges(ExactCheck):
    """Signs that the wrong column, or a setting with the wrong scale or sign, was named."""

    score: Extent
    outcome: Extent
    cost: Extent

    @classmethod
    def of(cls, part: Problem) -> Self:
        rows = part.experiment
        return cls(Extent.of(rows.score), Extent.of(rows.outcome), Extent.of(rows.cost))

    def judge(self, whole: Context) -> Iterator[Finding]:
        scored = [("score", self.score.shown(whole.origin))] if whole.origin.name("score") else []
        for role, values in (*scored, ("outcome", self.outcome)):
            seen = {"subject": whole.origin.subject(role), "range": (values.low, values.high)}
            if values.low < values.high:
                yield found(f"{role} varies", "pass", "varies", **seen)
            else:
                yield found(f"{role} varies", "stop", f"constant_{role}", **seen)
        if self.score.low < self.score.high:
            yield from self._scales(whole)
        if self.cost.low < 0:
            subject, partly = whole.origin.subject("cost"), self.cost.high >= 0
            yield found("cost sign", "warning", "negative_cost", subject=subject, partly=partly)

    def _scales(self, whole: Context) -> Iterator[Finding]:
        grid, score = whole.question.grid, self.score.shown(whole.origin)
        seen = {"score": whole.origin.subject("score"), "range": (score.low, score.high)}
        if math.isfinite(baseline := grid.baseline) and score.is_far_from(baseline):
            word, who = ("all", "everyone") if whole.question.baseline_share else ("none", "no one")
            meaning = {"baseline": baseline, "word": word, "treats": who}
            yield found("baseline", "warning", "baseline_far", **seen, **meaning)
        elif math.isfinite(baseline):
            yield found("baseline", "pass", "baseline_near", **seen, baseline=baseline)
        named = sorted(c for c in grid.cutoffs.tolist() if math.isfinite(c) and c != baseline)
        if named and all(map(score.is_far_from, named)):
            shown = list(map(whole.origin.shown, named))
            yield found("cutoffs", "warning", "cutoffs_far", **seen, cutoffs=shown)


@dataclass(frozen=True, eq=False)
class RepeatedIds(ExactCheck):
    """Whether a unit has several rows that would be taken for separate evidence.

    Attributes:
        repeats: The rows whose id comes again; `strays` are those that no one cluster holds.
        pairs: Ordered pairs of strays with one id. Each may add a row's worth of variance.
    """

    by_unit: ClassVar[bool] = True

    rows: int
    with_id: int
    repeats: int
    strays: MarkedRows
    pairs: int

    @classmethod
    def of(cls, part: Problem) -> Self:
        origin, cluster = part.experiment.origin, part.experiment.cluster
        ids = pd.Series(origin.unit_ids, copy=False)
        strays = _repeated(ids)
        repeats, unit = int(strays.sum()), pd.factorize(ids[strays])[0]
        if cluster is not None and repeats:
            home = np.empty(unit.max() + 1, dtype=cluster.dtype)
            home[unit] = cluster[strays]
            parted = np.bincount(unit, cluster[strays] != home[unit])[unit] > 0
            strays[strays], unit = parted, unit[parted]
        pairs = int(np.square(np.bincount(unit)).sum()) - len(unit)
        return cls(len(ids), ids.count(), repeats, origin.find(strays, ids), pairs)

    def judge(self, whole: Context) -> Iterator[Finding]:
        subject, inflation = whole.origin.subject("unit_id"), self.pairs / self.rows
        if not self.with_id:
            yield found("blank ids", "warning", "blank_ids", subject=subject)
        elif self.strays.count:
            status: Status = "stop" if inflation > _MOST_VARIANCE_FROM_REPEATS else "warning"
            seen = {"subject": subject, "rows": self.strays, "inflation": inflation}
            yield found("unit ids", status, "repeated_ids", **seen)
        else:
            code = "ids_repeat_in_clusters" if self.repeats else "unique_ids"
            yield found("unit ids", "pass", code, subject=subject)


def _repeated(ids: pd.Series) -> Bools:
    # Sorting integers takes a fraction of the time and memory of hashing them.
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu":
        ordered = np.sort(ids.to_numpy())
        if (ordered[1:] != ordered[:-1]).all():
            return np.zeros(len(ids), dtype=bool)
    return np.array(ids.duplicated(keep=False) & ids.notna())


@dataclass(frozen=True, eq=False)
class MixedClusters(ExactCheck):
    """Whether treatment varies inside a cluster."""

    clusters: int
    mixed: int
    rows: MarkedRows

    @classmethod
    def of(cls, part: Problem) -> Self:
        experiment = part.experiment
        if (cluster := experiment.cluster) is None:
            return cls(0, 0, MarkedRows())
        sizes, treated = np.bincount(cluster), np.bincount(cluster, experiment.treatment)
        mixed = (treated > 0) & (treated < sizes)
        return cls(int((sizes > 0).sum()), mixed.sum(), experiment.origin.find(mixed[cluster]))

    def judge(self, whole: Context) -> Iterator[Finding]:
        if self.mixed:
            subject = whole.origin.subject("cluster")
            yield found("clusters", "warning", "mixed_clusters", subject=subject, **vars(self))
        elif self.clusters:
            yield found("clusters", "pass", "whole_clusters")


CHECKS: tuple[type[ExactCheck], ...] = (
    *(Coverage, Ranges, RepeatedIds, MixedClusters),
    *(RowsByUnit, RowsByCluster, OutcomeTotals, Blanks),
)


def gather(part: Problem, *, by_unit: bool = False) -> list[ExactCheck]:
    """The facts of one part, for each check that takes such parts."""
    return [check.of(part) for check in CHECKS if check.by_unit == by_unit]


def judge(facts: Sequence[ExactCheck], whole: Context) -> list[Finding]:
    """Add up the facts of all parts, and judge each check's sum."""
    sums = filter(None, (_total(check, facts) for check in CHECKS))
    return [finding for check in sums for finding in check.judge(whole)]


def comparable_rows(facts: Sequence[ExactCheck]) -> int:
    """How many rows the checks that compare the arms can use: none, if an arm is too small."""
    coverage = _total(Coverage, facts)
    if coverage is None or any(counts.min() < least for _, counts, least in coverage.sizes()):
        return 0
    return int(coverage.usable.sum())


def _total(check: type[_Check], facts: Sequence[ExactCheck]) -> _Check | None:
    own = [item for item in facts if type(item) is check]
    return total(own) if own else None
