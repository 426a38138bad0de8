"""Sums over the rows that each rule of a `Menu` moves, made without a rows × rules matrix."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from scipy import sparse

from cspi.arrays import ArmNumbers, Bools, Floats, Ints, raised
from cspi.policy.candidates import UnitSums

_CELLS_AT_ONCE = 4_000_000


@dataclass(frozen=True, eq=False)
class Reach:
    """For one ranking, as moves × rules × bins: 1 where a rule makes that move, and its flank."""

    moved: Floats
    flank: Floats


class MenuMoves:
    """A menu's `Moves`, and its `UnitSums` when each row is a unit."""

    def __init__(self, reach: Sequence[Reach], bins: Ints, today: ArmNumbers) -> None:
        self._reach, self._bins, self.today = reach, bins, today
        self._shape = (len(reach[0].moved), len(today))

    def total(self, values: Floats | Bools) -> Floats:
        return self._total([reach.moved for reach in self._reach], values)

    def flank_total(self, values: Floats | Bools) -> Floats:
        return self._total([reach.flank for reach in self._reach], values)

    def by_unit(self, unit: Ints | None) -> UnitSums:
        return self if unit is None else _MenuClusters(self._reach, self._bins, unit)

    def powers(self, values: Floats, power: int) -> Floats:
        return self.total(raised(values, power))

    def products(self, first: Floats, second: Floats) -> Floats:
        moved, alike = [reach.moved for reach in self._reach], first is second
        first, second = np.broadcast_to(first, self._shape), np.broadcast_to(second, self._shape)
        blocks = [[np.zeros((a.shape[1], b.shape[1])) for b in moved] for a in moved]
        for one, other in product(range(len(first)), repeat=2):
            if not (values := first[one] * second[other]).any():
                continue
            for s, t in product(range(len(moved)), repeat=2):
                left, right = moved[s][one], moved[t][other]
                if s == t:
                    by_bin = np.bincount(self._bins[s], values, left.shape[1])
                    blocks[s][t] += (left * by_bin) @ right.T
                elif s < t or not alike:
                    blocks[s][t] += self._crossed(s, t, values, left, right)
        for s, t in combinations(range(len(moved) if alike else 0), 2):
            blocks[t][s] = blocks[s][t].T
        return np.block(blocks)

    def _crossed(self, s: int, t: int, values: Floats, left: Floats, right: Floats) -> Floats:
        shape = left.shape[1], right.shape[1]
        table = np.bincount(self._bins[s] * shape[1] + self._bins[t], values, shape[0] * shape[1])
        return left @ table.reshape(shape) @ right.T

    def _total(self, tables: Sequence[Floats], values: Floats | Bools) -> Floats:
        if not values.any():
            return np.zeros(sum(table.shape[1] for table in tables))
        by_move = np.broadcast_to(values.astype(float, copy=False), self._shape)
        totals = [
            np.sum(
                [t @ np.bincount(bins, v, t.shape[1]) for t, v in zip(table, by_move, strict=True)],
                axis=0,
            )
            for table, bins in zip(tables, self._bins, strict=True)
        ]
        return np.concatenate(totals)


class _MenuClusters:
    """A menu's `UnitSums` for clusters, from a block of clusters × rules at a time."""

    def __init__(self, reach: Sequence[Reach], bins: Ints, cluster: Ints) -> None:
        self._moved = [each.moved for each in reach]
        self._order = np.argsort(cluster, kind="stable")
        self._bins = bins[:, self._order]
        self._starts = np.append(0, np.cumsum(np.bincount(cluster)))
        self._rules = sum(moved.shape[1] for moved in self._moved)

    def products(self, first: Floats, second: Floats) -> Floats:
        total = np.zeros((self._rules, self._rules))
        others = None if first is second else self._blocks(second)
        for block in self._blocks(first):
            total += block.T @ (block if others is None else next(others))
        return total

    def powers(self, values: Floats, power: int) -> Floats:
        totals = (raised(block, power).sum(axis=0) for block in self._blocks(values))
        return sum(totals, start=np.zeros(self._rules))

    def _blocks(self, values: Floats) -> Iterator[Floats]:
        moves = len(self._moved[0])
        by_move = np.broadcast_to(values[..., self._order], (moves, len(self._order))).T.ravel()
        tables = []
        for moved, bins in zip(self._moved, self._bins, strict=True):
            cells = (bins[:, np.newaxis] + moved.shape[2] * np.arange(moves)).ravel()
            shape = len(self._starts) - 1, moves * moved.shape[2]
            by_cell = sparse.csr_array((by_move, cells, self._starts * moves), shape=shape)
            tables.append((by_cell, np.hstack(list(moved)).T.copy()))
        step = _CELLS_AT_ONCE // self._rules
        for start in range(0, len(self._starts) - 1, step):
            yield np.hstack([by_cell[start : start + step] @ rules for by_cell, rules in tables])
