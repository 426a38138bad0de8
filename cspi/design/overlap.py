"""Where along the score the data hold both arms, and how likely each row was to be treated."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from cspi.arrays import Bools, Floats
from cspi.data.experiment import Experiment
from cspi.policy.grid import Grid

# A one-armed stretch counts as a gap when chance would leave one this long once in e^9 = 8,000
# experiments.
_SURPRISE = 9.0
# Without a known propensity, long runs are normal where treatment is likely.
_LEAST_SHARE_OF_GAP_WHEN_FITTED = 0.03


@dataclass(frozen=True)
class Gap:
    """A stretch of scores, ends included, in which every row is in the same arm."""

    low: float
    high: float
    treated: bool
    rows: int


@dataclass(frozen=True, eq=False)
class Assignment:
    """How treatment was given out. No outcome is used to work this out.

    Attributes:
        propensity: The chance of treatment, or None if it is to be fitted.
        no_overlap: Rows that could only ever have been in the arm they are in.
        share_of_rows: The plain share of all rows that were treated.
    """

    propensity: Floats | float | None
    gaps: tuple[Gap, ...]
    no_overlap: Bools
    share_of_rows: float


@dataclass(frozen=True, eq=False)
class Chance:
    """Judges runs of one arm. A row's surprise is minus the log of its chance of its own arm."""

    all_rows: int
    units_by_arm: Floats
    fitted: bool

    @property
    def by_arm(self) -> Floats:
        return np.asarray(-np.log(self.units_by_arm / self.units_by_arm.sum()))

    def surprise(self, experiment: Experiment) -> Floats:
        treated, stated = experiment.treatment, experiment.propensity
        if isinstance(stated, np.ndarray):
            return np.asarray(-np.log(np.maximum(np.where(treated, stated, 1 - stated), 1e-300)))
        return np.asarray(np.where(treated, self.by_arm[1], self.by_arm[0]))

    def rules_out(self, surprise: Any, rows: Any) -> Any:
        """Whether runs of this much surprise, and this many rows, are too long for chance."""
        least_rows = _LEAST_SHARE_OF_GAP_WHEN_FITTED * self.all_rows if self.fitted else 0
        return (surprise > math.log(self.all_rows) + _SURPRISE) & (rows >= least_rows)


def units_by_arm(experiment: Experiment) -> Floats:
    """How many rows, or clusters, are controls and treated. A mixed cluster is shared out."""
    arm, cluster = experiment.treatment, experiment.cluster
    shares = arm if cluster is None else np.bincount(cluster, arm) / np.bincount(cluster)
    return np.array([len(shares) - shares.sum(), shares.sum()], dtype=float)


def read_assignment(experiment: Experiment, grid: Grid) -> Assignment:
    gaps: tuple[Gap, ...] = ()
    if not _plainly_mixed(experiment):
        fitted = isinstance(experiment.propensity, str)
        chance = Chance(len(experiment), units_by_arm(experiment), fitted)
        gaps = tuple(gap for arm in (False, True) for gap in _gaps(experiment, grid, chance, arm))
    return assign(experiment, gaps, float(experiment.treatment.mean()))


def assign(
    experiment: Experiment, gaps: tuple[Gap, ...], share_of_rows: float, share: float | None = None
) -> Assignment:
    """The assignment, given its gaps. For a part, the gaps and shares are those of the whole."""
    no_overlap, stated = without_overlap(experiment, gaps), experiment.propensity
    if stated is None:
        stated = share or treated_share(*overlapping_weight(experiment, no_overlap))
    return Assignment(None if isinstance(stated, str) else stated, gaps, no_overlap, share_of_rows)


def without_overlap(experiment: Experiment, gaps: tuple[Gap, ...]) -> Bools:
    """The rows that lie in a gap, or whose stated propensity is 0 or 1."""
    rows = np.zeros(len(experiment), dtype=bool)
    for gap in gaps:
        rows |= (experiment.score >= gap.low) & (experiment.score <= gap.high)
    if isinstance(stated := experiment.propensity, np.ndarray):
        rows |= (stated == 0) | (stated == 1)
    return rows


def overlapping_weight(experiment: Experiment, no_overlap: Bools) -> tuple[float, float]:
    """The weight of the treated rows that have overlap, and of all that have."""
    weight = ~no_overlap if experiment.weight is None else experiment.weight * ~no_overlap
    return float((weight * experiment.treatment).sum()), float(weight.sum())


def treated_share(treated: float, total: float) -> float:
    # With one arm left no cutoff can be tested, and any share will do.
    return treated / total if 0 < treated < total else 0.5


def without_spill(start: int, baseline: int, end: int, running_surprise: Floats) -> tuple[int, int]:
    """Trim from a run the part across the baseline that chance explains. Places are score ranks.

    If the scores below the baseline were never randomised, say, their run of one arm goes on a
    little way above it by luck. Left in, those few rows would bar every cutoff.
    """
    if not start < baseline < end:
        return start, end
    below, above = np.diff(running_surprise[[start, baseline, end]])
    if min(below, above) > _SURPRISE:
        return start, end
    return (start, baseline) if below > above else (baseline, end)


def _plainly_mixed(experiment: Experiment) -> bool:
    """A quick proof, for the usual experiment, that no run of one arm is long enough for a gap."""
    if isinstance(experiment.propensity, np.ndarray) or experiment.cluster is not None:
        return False
    treated = experiment.treatment
    arms = [experiment.score.compress(rows) for rows in (~treated, treated)]
    for scores in arms:
        scores.sort()
    for own, other in (arms, arms[::-1]):
        longest_by_chance = (math.log(len(treated)) + _SURPRISE) / math.log(len(treated) / len(own))
        # Of every `step`-th score, a longer run holds four with no row of the other arm between.
        step = int(longest_by_chance / 4)
        before = np.searchsorted(other, own[:: max(step, 1)])
        if not step or (before[3:] == before[:-3]).any():
            return False
    return True


def _gaps(experiment: Experiment, grid: Grid, chance: Chance, treated: bool) -> list[Gap]:
    """Runs of one arm, in score order, that are too long for chance."""
    in_arm = experiment.treatment == treated
    rows = np.flatnonzero(in_arm)
    if isinstance(experiment.propensity, np.ndarray) or experiment.cluster is not None:
        rows = rows[np.argsort(experiment.score[rows])]
        scores = experiment.score[rows]
    else:
        scores = np.sort(experiment.score[rows])
    others = np.sort(experiment.score[np.flatnonzero(~in_arm)])
    starts = np.append(0, np.searchsorted(scores, others, side="right"))
    ends = np.append(np.searchsorted(scores, others, side="left"), len(scores))

    surprise = chance.surprise(experiment)[rows]
    running = np.append(0.0, np.cumsum(surprise))
    suspect = chance.rules_out(running[ends] - running[starts], ends - starts)

    baseline = int(np.searchsorted(scores, grid.baseline, "right" if grid.treat_below else "left"))
    gaps = []
    for start, end in zip(starts[suspect], ends[suspect], strict=True):
        if experiment.cluster is not None:
            # A cluster may have been assigned as one, so it is one piece of evidence.
            _, firsts = np.unique(experiment.cluster[rows[start:end]], return_index=True)
            if not chance.rules_out(surprise[start:end][firsts].sum(), end - start):
                continue
        first, stop = without_spill(start, baseline, end, running)
        gaps.append(Gap(float(scores[first]), float(scores[stop - 1]), treated, int(stop - first)))
    return gaps
