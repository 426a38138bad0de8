"""Gaps in overlap along a score whose rows lie in many partitions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cspi.arrays import Floats
from cspi.data.experiment import Experiment
from cspi.design.assignment import CellCounts, assign
from cspi.design.overlap import Chance, Gap, one_against_rest, without_spill
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.ordering import OrderedValues, Tally, changes
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.partitioned.workers import Workers

_MIXED = 2


@dataclass(frozen=True)
class _Streak:
    """Neighbouring scores whose rows are all in the arm (1), all outside it (0), or `_MIXED`."""

    kind: int
    low: float
    high: float
    rows: int
    surprise: float


@dataclass(frozen=True, eq=False)
class Search:
    """The search of one score, which is put in order once for all arms.

    Attributes:
        chances: Has each arm that is set against the rest, by its number.
        strata: The counts of all partitions, if there are strata to take chances from.
        sign: -1 if low scores are treated. Tallies and streaks hold the score times this.
        baseline: Today's cutoff on this score, times the sign.
    """

    reader: Reader
    score: str
    chances: Mapping[int, Chance]
    strata: CellCounts | None
    sign: int
    baseline: float

    def order(self, workers: Workers, data: Dataset) -> OrderedValues:
        return OrderedValues(
            workers, self.tally, data.partitions, range_rows=data.group_rows, cut_at=[self.baseline]
        )

    def tally(self, partition: Partition) -> Tally:
        """The rows by arm, and their surprise for each arm whose chance varies by row."""
        rows, views = self._read(partition)
        in_arm = np.eye(len(rows.origin.labels), dtype=np.uint32)[rows.arm]
        lines: Tally = {"value": self.sign * rows.scores[self.score], "rows": in_arm}
        for arm, view in views.items():
            if isinstance(view.propensity, np.ndarray):
                lines[f"surprise {arm}"] = self.chances[arm].surprise(view)
        return lines

    def gaps(self, workers: Workers, data: Dataset, ordered: OrderedValues, arm: int) -> list[Gap]:
        """The arm's gaps that `cspi.design.overlap.find_gaps` would find, in its order."""
        chance = self.chances[arm]
        if not chance.units_by_arm.all():
            return []
        job, joined = partial(_streaks, arm, chance), list[list[_Streak]]()
        for first, *rest in filter(None, workers.run_each("ranges searched", job, ordered.ranges)):
            before = joined.pop() if joined and joined[-1][-1].kind == first.kind else []
            joined += [[*before, first], *([streak] for streak in rest)]
        kinds = (0, 1) if data.config.columns.treated_arms == 1 else (0,)
        runs = [
            run
            for run in joined[:: self.sign]
            if run[0].kind in kinds
            and chance.rules_out(sum(s.surprise for s in run), sum(s.rows for s in run))
        ]
        if runs and data.config.columns.cluster is not None:
            spans = [self._gap(arm, run) for run in runs]
            weigh = partial(self.surprise_by_cluster, arm, spans)
            surprise = workers.add_up("partitions searched", weigh, data.partitions)
            sure = chance.rules_out(surprise, np.array([span.rows for span in spans]))
            runs = [runs[at] for at in np.flatnonzero(sure)]
        gaps = [self._gap(arm, self._without_spill(run)) for run in runs]
        return sorted(gaps, key=lambda gap: gap.treated)

    def surprise_by_cluster(self, arm: int, spans: Sequence[Gap], partition: Partition) -> Floats:
        """Each span's surprise when a cluster, which may have been assigned as one, counts once."""
        view = self._read(partition)[1][arm]
        lows, highs = np.array([(span.low, span.high) for span in spans]).T
        span = np.searchsorted(lows, view.score, side="right") - 1
        rows = np.flatnonzero((span >= 0) & (view.score <= highs[span]))
        rows = rows[np.argsort(view.score[rows])]
        cluster = np.asarray(view.cluster)[rows]
        firsts = rows[np.unique(cluster * len(spans) + span[rows], return_index=True)[1]]
        surprise = self.chances[arm].surprise(view)[firsts]
        return np.bincount(span[firsts], surprise, len(spans)).astype(float)

    def _read(self, partition: Partition) -> tuple[Experiment, dict[int, Experiment]]:
        """A partition's rows, and the same with each arm set against the rest."""
        rows = self.reader.experiment(partition)
        # Only chances that vary by row are taken from here, so without strata any counts will do.
        chances = assign(rows, (), self.strata or CellCounts.of(rows, ())).chances
        return rows, {arm: one_against_rest(rows, self.score, arm, chances) for arm in self.chances}

    def _without_spill(self, run: list[_Streak]) -> list[_Streak]:
        below = sum(streak.low < self.baseline for streak in run)
        running = np.cumsum([0, *(streak.surprise for streak in run)])
        return run[slice(*without_spill(0, below, len(run), running))]

    def _gap(self, arm: int, run: list[_Streak]) -> Gap:
        low, high = sorted([self.sign * run[0].low, self.sign * run[-1].high])
        rows = sum(streak.rows for streak in run)
        return Gap(low, high, bool(run[0].kind), rows, self.score, arm)


def _streaks(arm: int, chance: Chance, tally: Tally) -> list[_Streak]:
    """A range's first streak, its last, and those between that chance cannot explain."""
    score, inside = tally["value"], tally["rows"][:, arm]
    if not len(score):
        return []
    counts = np.column_stack([tally["rows"].sum(axis=1, dtype=np.intp) - inside, inside])
    kind = np.where(counts.all(axis=1), _MIXED, counts[:, 1] > 0)
    starts = changes(kind)
    ends = np.append(starts[1:], len(score)) - 1
    rows = np.add.reduceat(counts.sum(axis=1), starts)
    surprise = np.add.reduceat(tally.get(f"surprise {arm}", counts @ chance.by_arm), starts)
    kept = chance.rules_out(surprise, rows) & (kind[starts] != _MIXED)
    kept[[0, -1]] = True
    fields = (kind[starts], score[starts], score[ends], rows, surprise)
    return list(map(_Streak, *(field[kept].tolist() for field in fields)))
