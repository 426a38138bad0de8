"""The scores of all partitions in order, for exact quantiles and for gaps in overlap.

Each partition counts its rows by score and arm, and the counts are regrouped into ranges of the
score that stay on the workers. Equal scores share one line, so ties cannot make a range large.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cspi.arrays import Floats, Ints
from cspi.design.overlap import Chance, Gap, without_spill
from cspi.policy.quantiles import MOST_COARSE_VALUES, cutoffs_among
from cspi.tasks.partitioned.dataset import Reader
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.workers import Held, Workers

# "score" ascends. "rows", and "surprise" for a propensity column, have a column for each arm.
# It is a plain dictionary so that Dask can weigh it, and move it to disk when memory is short.
ScoreCounts = dict[str, NDArray[Any]]

_BOTH_ARMS = 2


@dataclass(frozen=True)
class _Streak:
    arm: int
    low: float
    high: float
    rows: int
    surprise: float


@dataclass(frozen=True, eq=False)
class _Range:
    """A range in brief. `runs` has its first, its last, and those that chance cannot explain."""

    rows: int
    first_values: Floats
    runs: list[_Streak]


class OrderedScores:
    """Looks up ranks and values as the sorted array of all scores, negated for `treat_below`."""

    def __init__(
        self,
        workers: Workers,
        reader: Reader,
        partitions: Sequence[Partition],
        edges: Floats,
        chance: Chance,
        *,
        baseline: float,
        treat_below: bool,
    ) -> None:
        """`edges` are the scores at which to cut the ranges. They are cut at the baseline too."""
        self._workers, self._chance, self._sign = workers, chance, -1 if treat_below else 1
        self._baseline = self._sign * baseline
        edges = np.unique(np.append(self._sign * edges, self._baseline))
        job = partial(_tally_ranges, reader, chance, self._sign, edges)
        pieces = workers.submit_each(job, partitions)
        self._tallies: list[Held] = workers.submit_each(
            _merge, workers.regroup(pieces, len(edges) + 1)
        )
        del pieces  # Workers keep a result for as long as anything here refers to it.
        self._ranges = workers.run_each("ranges sorted", partial(_describe, chance), self._tallies)
        self._starts = np.cumsum([0, *(summary.rows for summary in self._ranges)])

    def __len__(self) -> int:
        return int(self._starts[-1])

    def take(self, ranks: Ints, /) -> Floats:
        homes = np.searchsorted(self._starts, ranks, side="right") - 1
        used = np.unique(homes).tolist()
        found = self._workers.run_each(
            "ranges searched",
            _at_ranks,
            [self._tallies[home] for home in used],
            [ranks[homes == home] - self._starts[home] for home in used],
        )
        values = np.empty(len(ranks))
        values[np.argsort(homes, kind="stable")] = np.concatenate(found)
        return values

    def searchsorted(self, values: Floats, /, side: Literal["left", "right"]) -> Ints:
        job = partial(_rows_before, values, side)
        return np.asarray(np.sum(self._workers.run_each("ranges searched", job, self._tallies), 0))

    def default_cutoffs(self) -> Floats:
        values = np.concatenate([summary.first_values for summary in self._ranges])
        coarse = values if len(values) <= MOST_COARSE_VALUES else None
        return cutoffs_among(self, coarse, self._sign < 0)

    def long_runs(self) -> dict[Gap, Gap]:
        """Runs of one arm that are beyond chance if rows are independent, in ascending order.

        Each maps to its gap, which is the run less any spill across the baseline.
        """
        joined: list[list[_Streak]] = []
        for first, *rest in (summary.runs for summary in self._ranges if summary.runs):
            before = joined.pop() if joined and joined[-1][-1].arm == first.arm else []
            joined += [[*before, first], *([run] for run in rest)]
        return {
            self._gap(runs): self._gap(self._without_spill(runs))
            for runs in joined[:: self._sign]
            if runs[0].arm != _BOTH_ARMS
            and self._chance.rules_out(sum(r.surprise for r in runs), sum(r.rows for r in runs))
        }

    def _without_spill(self, runs: list[_Streak]) -> list[_Streak]:
        below = sum(run.low < self._baseline for run in runs)
        running = np.cumsum([0, *(run.surprise for run in runs)])
        return runs[slice(*without_spill(0, below, len(runs), running))]

    def _gap(self, runs: list[_Streak]) -> Gap:
        low, high = sorted([self._sign * runs[0].low, self._sign * runs[-1].high])
        return Gap(low, high, bool(runs[0].arm), sum(run.rows for run in runs))


def _tally_ranges(
    reader: Reader, chance: Chance, sign: int, edges: Floats, partition: Partition
) -> list[ScoreCounts]:
    experiment = reader.experiment(partition)
    arms = np.column_stack([~experiment.treatment, experiment.treatment])
    lines: ScoreCounts = {"score": sign * experiment.score, "rows": arms.astype(np.uint32)}
    if isinstance(experiment.propensity, np.ndarray):
        lines["surprise"] = arms * chance.surprise(experiment)[:, np.newaxis]
    tally = _merge([lines])
    cuts = [0, *np.searchsorted(tally["score"], edges).tolist(), len(tally["score"])]
    return [{key: tally[key][a:b].copy() for key in tally} for a, b in pairwise(cuts)]


def _merge(pieces: Sequence[ScoreCounts]) -> ScoreCounts:
    lines = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
    order = np.argsort(lines["score"], kind="stable")
    score = lines.pop("score")[order]
    firsts = _changes(score)
    sums = {key: np.add.reduceat(v[order], firsts, dtype=v.dtype) for key, v in lines.items()}
    return {"score": score[firsts], **sums}


def _changes(values: NDArray[Any]) -> Ints:
    """Where each stretch of equal values starts."""
    return np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])


def _describe(chance: Chance, tally: ScoreCounts) -> _Range:
    score, counts = tally["score"], tally["rows"]
    if not len(score):
        return _Range(0, score, [])
    arm = np.where(counts.all(axis=1), _BOTH_ARMS, counts[:, 1] > 0)
    starts = _changes(arm)
    ends = np.append(starts[1:], len(score)) - 1
    rows = np.add.reduceat(counts.sum(axis=1, dtype=np.intp), starts)
    by_line = tally["surprise"].sum(axis=1) if "surprise" in tally else counts @ chance.by_arm
    surprise = np.add.reduceat(by_line, starts)
    kept = chance.rules_out(surprise, rows) & (arm[starts] != _BOTH_ARMS)
    kept[[0, -1]] = True
    fields = (arm[starts], score[starts], score[ends], rows, surprise)
    runs = list(map(_Streak, *(field[kept].tolist() for field in fields)))
    return _Range(int(rows.sum()), score[: MOST_COARSE_VALUES + 1].copy(), runs)


def _rows_up_to(tally: ScoreCounts) -> Ints:
    return np.append(0, np.cumsum(tally["rows"].sum(axis=1, dtype=np.intp)))


def _at_ranks(tally: ScoreCounts, ranks: Ints) -> Floats:
    return tally["score"][np.searchsorted(_rows_up_to(tally), ranks, side="right") - 1]


def _rows_before(values: Floats, side: Literal["left", "right"], tally: ScoreCounts) -> Ints:
    return _rows_up_to(tally)[np.searchsorted(tally["score"], values, side=side)]
