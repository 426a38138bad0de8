"""Sums over the rows that each cutoff moves, made without a rows × cutoffs matrix.

Write U[g, c] for the sum of a value over the rows of independent unit g that cutoff c moves.
Everything the statistics need is a sum over g of a product of such terms.
"""

from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import sparse

from cspi.arrays import Bools, Floats, Ints
from cspi.policy.grid import Grid


def moved_total(grid: Grid, bins: Ints, values: Floats | Bools | None) -> Floats:
    """The sum of a value, or the count of rows, for each cutoff."""
    return grid.outward(np.bincount(bins, values, grid.bin_count).astype(float))


def side_total(grid: Grid, bins: Ints, values: Floats | None) -> Floats:
    """As `moved_total`, over all rows on each cutoff's side of the baseline."""
    by_bin = np.bincount(bins, values, grid.bin_count).astype(float)
    untreated, treated = np.split(by_bin, [grid.first_treated_bin])
    return np.asarray(np.where(grid.direction > 0, untreated.sum(), treated.sum()))


class Units(Protocol):
    def products(self, first: Floats, second: Floats) -> Floats:
        """Σ_g U_first[g, c] · U_second[g, d], for every pair of cutoffs c and d."""
        ...

    def powers(self, values: Floats, power: int) -> Floats:
        """Σ U[g, c] ** power, over the units whose U[g, c] is positive. Power 0 counts them."""
        ...


def group_rows(grid: Grid, bins: Ints, unit: Ints | None) -> Units:
    return _Rows(grid, bins) if unit is None else _Clusters(grid, bins, unit)


def raised(values: Floats, power: int) -> Floats:
    """The positive values to a power, and zero for the others."""
    result = np.maximum(values, 0) if power else (values > 0).astype(float)
    for _ in range(power - 1):  # many times quicker than **
        result *= values
    return result


def _outward_both_ways(grid: Grid, by_bin_pair: Floats) -> Floats:
    return grid.outward(grid.outward(by_bin_pair).T).T


class _Rows:
    """Each row is a unit, and lies in one bin: products across different bins are zero."""

    def __init__(self, grid: Grid, bins: Ints) -> None:
        self._grid, self._bins = grid, bins

    def products(self, first: Floats, second: Floats) -> Floats:
        by_bin = np.bincount(self._bins, first * second, self._grid.bin_count)
        return _outward_both_ways(self._grid, np.diag(by_bin.astype(float)))

    def powers(self, values: Floats, power: int) -> Floats:
        return moved_total(self._grid, self._bins, raised(values, power))


class _Clusters:
    """Rows are first summed into cells: one for each cluster and bin that occur together."""

    def __init__(self, grid: Grid, bins: Ints, cluster: Ints) -> None:
        self._grid = grid
        # Sorted by this key, a cluster's cells run outward from the baseline on each side in turn.
        first = grid.first_treated_bin
        outward_bin = np.where(bins < first, first - 1 - bins, bins)
        keys, self._cell_of_row = np.unique(
            cluster * grid.bin_count + outward_bin, return_inverse=True
        )
        self._cluster, outward_bin = np.divmod(keys, grid.bin_count)
        self._bin = np.where(outward_bin < first, first - 1 - outward_bin, outward_bin)

    def products(self, first: Floats, second: Floats) -> Floats:
        by_bin_pair = (self._table(first).T @ self._table(second)).toarray()
        return _outward_both_ways(self._grid, by_bin_pair)

    def powers(self, values: Floats, power: int) -> Floats:
        """Each cell adds the change that it makes to its cluster's term."""
        cells = self._cells(values)
        before = np.cumsum(cells) - cells
        before -= before[self._first_of_run]
        change = raised(before + cells, power) - raised(before, power)
        return moved_total(self._grid, self._bin, change)

    @cached_property
    def _first_of_run(self) -> Ints:
        run = 2 * self._cluster + (self._bin >= self._grid.first_treated_bin)
        return np.asarray(np.searchsorted(run, run))

    def _cells(self, values: Floats) -> Floats:
        return np.bincount(self._cell_of_row, values, len(self._bin)).astype(float)

    def _table(self, values: Floats) -> "sparse.csr_array[np.float64, tuple[int, int]]":
        shape = (int(self._cluster.max(initial=0)) + 1, self._grid.bin_count)
        return sparse.csr_array((self._cells(values), (self._cluster, self._bin)), shape=shape)
