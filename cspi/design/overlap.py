"""Gaps in overlap: stretches of a score in which an arm never occurs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from cspi.arrays import Bools, Floats, equal_cells
from cspi.data.experiment import Experiment, part_of
from cspi.policy.rule import Rule
from cspi.threads import side_by_side

# A one-armed stretch counts as a gap when chance would leave one this long once in e^9 = 8,000
# experiments.
_SURPRISE = 9.0
# Without a known propensity, long runs are normal where treatment is likely.
_LEAST_SHARE_OF_GAP_WHEN_FITTED = 0.03


@dataclass(frozen=True)
class Gap:
    """A stretch of a score, ends included, in which every row is in one arm, or none is.

    Attributes:
        treated: Every row is in the arm numbered `arm`. Otherwise none is.
        score: The score's name.
    """

    low: float
    high: float
    treated: bool
    rows: int
    score: str = ""
    arm: int = 1


def find_gaps(experiment: Experiment, baseline: Rule, chances: Sequence[Any] | None) -> list[Gap]:
    """Search every score for every arm. `chances` are each row's, by arm, if they vary by row."""
    arms = len(experiment.origin.labels)

    def search(job: tuple[str, int]) -> list[Gap]:
        name, arm = job
        view = one_against_rest(experiment, name, arm, chances)
        if not view.treatment.any() or view.treatment.all() or _plainly_mixed(view):
            return []
        edge = baseline if name == baseline.score else replace(baseline, cutoff=math.inf)
        chance = Chance(len(view), units_by_arm(view), isinstance(view.propensity, str))
        found = _gaps(view, edge, chance, treated=False)
        found += _gaps(view, edge, chance, treated=True) if arms == 2 else []
        shown = partial(experiment.origin.shown, column=name)
        return [
            replace(gap, low=shown(gap.low), high=shown(gap.high), score=name, arm=arm)
            for gap in found
        ]

    jobs = product(experiment.scores, range(arms) if arms > 2 else [1])
    return [gap for found in side_by_side(search, jobs, len(experiment)) for gap in found]


def one_against_rest(
    experiment: Experiment, score: str, arm: int, chances: Sequence[Any] | None
) -> Experiment:
    """The same rows as a two-arm experiment on one of its scores, with one arm as the treated."""
    fitted = "fit" if isinstance(experiment.propensity, str) else None
    chance = chances[arm] if chances and np.ndim(chances[arm]) else fitted
    changed = {"score": experiment.scores[score], "treatment": experiment.arm == arm}
    return part_of(vars(experiment) | changed | {"propensity": chance})


def ruled_out_by(gaps: Sequence[Gap], experiment: Experiment) -> list[Bools]:
    """For each arm, the rows that lie in a gap without it."""
    ruled_out = [np.zeros(len(experiment), dtype=bool) for _ in experiment.origin.labels]
    for gap in gaps:
        score = experiment.scores[gap.score]
        ruled_out[0 if gap.treated else gap.arm] |= (score >= gap.low) & (score <= gap.high)
    return ruled_out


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
    """Prove without a full sort, as one usually can, that no run of one arm is a gap."""
    if experiment.cluster is not None:
        return False
    score, treated, stated = experiment.score, experiment.treatment, experiment.propensity
    chance = stated if isinstance(stated, np.ndarray) else np.count_nonzero(treated) / len(score)
    cells = len(score) // 4 + 1
    cell = equal_cells(score, score.min(), score.max(), cells)
    counts = np.bincount(2 * cell + treated, minlength=2 * cells).reshape(-1, 2).T
    for arm, likeliest in enumerate([1 - np.min(chance), np.max(chance)]):
        longest = (math.log(len(score)) + _SURPRISE) / max(-math.log(max(likeliest, 1e-9)), 1e-9)
        # A run lies between two cells that hold the other arm. Only crowded spans are sorted.
        posts = np.concatenate([[0], np.flatnonzero(counts[1 - arm]), [cells - 1]])
        before = np.append(0, np.cumsum(counts[arm]))
        crowded = np.flatnonzero(before[posts[1:] + 1] - before[posts[:-1]] >= longest)
        if len(crowded):
            ends = np.bincount(posts[crowded], minlength=cells + 1)
            ends -= np.bincount(posts[crowded + 1] + 1, minlength=cells + 1)
            rows = np.flatnonzero((np.cumsum(ends) > 0)[cell])
            own, other = (np.sort(score[rows[treated[rows] == at]]) for at in (arm, 1 - arm))
            if np.bincount(np.searchsorted(other, own)).max() >= longest:
                return False
    return True


def _gaps(experiment: Experiment, today: Rule, chance: Chance, treated: bool) -> list[Gap]:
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

    baseline = int(np.searchsorted(scores, today.cutoff, "right" if today.treat_below else "left"))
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
