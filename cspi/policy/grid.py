"""Cutoffs on one score: the candidates that can be summed without a rows × rules matrix.

The cutoffs and the baseline cut the score into bins. A cutoff moves the rows in the bins between
it and the baseline, so a sum over its moved rows is a cumulative sum of bins, taken outward.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from cspi.arrays import ArmNumbers, Bools, Floats, Ints, edges_passed, raised, unique_with_inverse
from cspi.policy.candidates import Family, UnitSums
from cspi.policy.cutoffs import Scale
from cspi.policy.rule import Rule
from cspi.text import Label


@dataclass(frozen=True, eq=False)
class Grid:
    """Cutoffs in the user's order, around a baseline. It implements `Candidates`."""

    cutoffs: Floats
    baseline: float
    treat_below: bool = False
    score: str = "score"
    labels: tuple[Label, ...] = (0, 1)
    scale: Scale | None = None

    @cached_property
    def baseline_rule(self) -> Rule:
        return self._rule(self.baseline)

    @cached_property
    def rules(self) -> list[Rule]:
        return list(map(self._rule, self.cutoffs.tolist()))

    @property
    def families(self) -> list[Family]:
        return [Family(self.score, self.labels[1], np.arange(len(self)))]

    def _rule(self, cutoff: float) -> Rule:
        return Rule(
            score=self.score,
            cutoff=cutoff,
            arm=None if cutoff == np.inf else self.labels[1],
            treat_below=self.treat_below,
            labels=self.labels,
            scale=self.scale,
        )

    def __len__(self) -> int:
        return len(self.cutoffs)

    @cached_property
    def _edges(self) -> Floats:
        return np.unique(self._oriented(np.append(self.cutoffs, self.baseline)))

    @cached_property
    def _positions(self) -> Ints:
        return np.searchsorted(self._edges, self._oriented(self.cutoffs))

    @cached_property
    def first_treated_bin(self) -> int:
        """The baseline treats this bin and all later ones."""
        return int(np.searchsorted(self._edges, self._oriented(np.array([self.baseline])))[0]) + 1

    @property
    def bin_count(self) -> int:
        return len(self._edges) + 1

    @cached_property
    def direction(self) -> Floats:
        """+1 where a cutoff treats more units than the baseline, -1 where fewer, else 0."""
        return np.asarray(np.sign(self.first_treated_bin - 1.0 - self._positions))

    @cached_property
    def preference(self) -> Ints:
        """Cutoffs in the order that settles ties: the ends, then the nearest to the baseline."""
        distance = np.abs(self._positions - (self.first_treated_bin - 1))
        return np.lexsort((distance, np.isfinite(self.cutoffs)))

    def bins(self, score: Floats) -> Ints:
        return edges_passed(self._edges, -score if self.treat_below else score)

    def locate(self, units: pd.DataFrame) -> Ints:
        score = self.baseline_rule.rank(units)[0] if self.scale else units[self.score].to_numpy()
        return self.bins(score)

    def treated_bins(self) -> Bools:
        """Cutoffs × bins: which bins each cutoff treats."""
        return np.arange(self.bin_count) > self._positions[:, np.newaxis]

    def weigh(self, bins: Ints, weight: Floats | None) -> Floats:
        return np.bincount(bins, weight, self.bin_count).astype(float)

    def shares(self, weight_by_bin: Floats) -> tuple[Floats, float]:
        by_bin = weight_by_bin / weight_by_bin.sum()
        today = float(by_bin[self.first_treated_bin :].sum())
        return np.clip(today + self.direction * self.outward(by_bin), 0, 1), min(today, 1.0)

    def moves(self, bins: Ints) -> "GridMoves":
        return GridMoves(self, bins)

    def outward(self, per_bin: Floats) -> Floats:
        """Turn sums by bin (the first axis) into sums over each cutoff's moved rows."""
        first = self.first_treated_bin
        added = np.cumsum(per_bin[1:first][::-1], axis=0)[::-1]
        removed = np.cumsum(per_bin[first:-1], axis=0)
        return np.concatenate([added, np.zeros_like(per_bin[:1]), removed])[self._positions]

    def best(self, values: Floats, among: Bools) -> int:
        """The position of the largest value among the marked cutoffs."""
        marked = self.preference[among[self.preference]]
        return int(marked[np.argmax(values[marked])])

    def _oriented(self, cutoffs: Floats) -> Floats:
        """Treating below a cutoff is treating above it on the negated score."""
        return np.where(np.isfinite(cutoffs), -cutoffs, cutoffs) if self.treat_below else cutoffs


class GridMoves:
    """A grid's `Moves`, and its `UnitSums` when each row is a unit."""

    def __init__(self, grid: Grid, bins: Ints) -> None:
        self._grid, self._bins = grid, bins

    @property
    def today(self) -> ArmNumbers:
        return (self._bins >= self._grid.first_treated_bin).view(np.int8)

    def total(self, values: Floats | Bools) -> Floats:
        return self._grid.outward(self._by_bin(values))

    def flank_total(self, values: Floats | Bools) -> Floats:
        untreated, treated = np.split(self._by_bin(values), [self._grid.first_treated_bin])
        return np.asarray(np.where(self._grid.direction > 0, untreated.sum(), treated.sum()))

    def by_unit(self, unit: Ints | None) -> UnitSums:
        return self if unit is None else _GridClusters(self._grid, self._bins, unit)

    def products(self, first: Floats, second: Floats) -> Floats:
        """A row lies in one bin, so products across different bins are zero."""
        return _outward_both_ways(self._grid, np.diag(self._by_bin(first * second)))

    def powers(self, values: Floats, power: int) -> Floats:
        return self.total(raised(values, power))

    def _by_bin(self, values: Floats | Bools) -> Floats:
        if values.dtype == bool:
            marked = self._bins[np.flatnonzero(values)]
            return np.bincount(marked, minlength=self._grid.bin_count).astype(float)
        return np.bincount(self._bins, values, self._grid.bin_count).astype(float)


class _GridClusters:
    """A grid's `UnitSums` for clusters, through a cell for each cluster and bin that it is in."""

    def __init__(self, grid: Grid, bins: Ints, cluster: Ints) -> None:
        self._grid = grid
        # Sorted by this key, a cluster's cells run outward from the baseline on each flank in turn.
        first = grid.first_treated_bin
        outward_bin = np.where(bins < first, first - 1 - bins, bins)
        keys, self._cell_of_row = unique_with_inverse(cluster * grid.bin_count + outward_bin)
        self._cluster, outward_bin = np.divmod(keys, grid.bin_count)
        self._bin = np.where(outward_bin < first, first - 1 - outward_bin, outward_bin)

    def products(self, first: Floats, second: Floats) -> Floats:
        if not first.any():  # As for the modelled effect, when one model serves all arms.
            return np.zeros((len(self._grid),) * 2)
        table = self._table(first)
        by_bin_pair = (table.T @ (table if first is second else self._table(second))).toarray()
        return _outward_both_ways(self._grid, by_bin_pair)

    def powers(self, values: Floats, power: int) -> Floats:
        """Each cell adds the change that it makes to its cluster's term."""
        cells = self._cells(values)
        before = np.cumsum(cells) - cells
        before -= before[self._first_of_run]
        change = raised(before + cells, power) - raised(before, power)
        return GridMoves(self._grid, self._bin).total(change)

    @cached_property
    def _first_of_run(self) -> Ints:
        run = 2 * self._cluster + (self._bin >= self._grid.first_treated_bin)
        return np.asarray(np.searchsorted(run, run))

    def _cells(self, values: Floats) -> Floats:
        return np.bincount(self._cell_of_row, values, len(self._bin)).astype(float)

    def _table(self, values: Floats) -> "sparse.csr_array[np.float64, tuple[int, int]]":
        shape = (int(self._cluster.max(initial=0)) + 1, self._grid.bin_count)
        return sparse.csr_array((self._cells(values), (self._cluster, self._bin)), shape=shape)


def _outward_both_ways(grid: Grid, by_bin_pair: Floats) -> Floats:
    return grid.outward(grid.outward(by_bin_pair).T).T
