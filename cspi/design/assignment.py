"""How treatment was given out: each row's chance of each arm. No outcome is used.

Unless they are stated, chances are the arms' shares within a *cell*: the rows of one stratum that
could have had the same arms. Without strata or gaps in overlap, all rows are one cell.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cspi.arrays import Bools, Floats, Ints, ratio
from cspi.data.experiment import Experiment
from cspi.design.overlap import Gap, find_gaps, ruled_out_by
from cspi.policy.rule import Rule

# With fewer units than this in an arm, a stratum's own mean outcome is too noisy to adjust by.
_LEAST_UNITS_FOR_A_MEAN = 15
# Such strata are kept whole, like clusters, if there are enough of them to estimate a variance.
_LEAST_WHOLE_STRATA = 20

Chances = tuple[Floats | float, ...]  # by arm, the control first


@dataclass(frozen=True, eq=False)
class CellCounts:
    """What each cell holds, as cells × arms. It adds across parts that share no cluster.

    Attributes:
        units: Rows or, with clusters, each cluster's share of rows in the arm.
        shared: How many of the cell's clusters lie in another cell too.
        parts: In how many parts the cell occurs.
    """

    keys: NDArray[np.uint64]
    rows: Floats
    units: Floats
    weight: Floats
    shared: Floats
    parts: Floats
    stratified: bool

    @classmethod
    def of(cls, experiment: Experiment, gaps: Sequence[Gap]) -> Self:
        cell, keys = _cells(experiment, ruled_out_by(gaps, experiment))
        arms, share, shared = len(experiment.origin.labels), None, np.zeros(len(keys))
        if experiment.cluster is not None and experiment.strata is not None:
            piece = pd.factorize(experiment.cluster * len(keys) + cell)[0]
            size = np.bincount(piece)[piece]
            share = 1 / size
            shared += np.bincount(
                cell, share * (size < np.bincount(experiment.cluster)[experiment.cluster])
            )
        place = cell * arms + experiment.arm

        def table(values: Floats | None) -> Floats:
            return np.bincount(place, values, len(keys) * arms).reshape(-1, arms).astype(float)

        rows = table(None)
        units, weight = (
            rows if each is None else table(each) for each in (share, experiment.weight)
        )
        return cls(
            keys, rows, units, weight, shared, np.ones(len(keys)), experiment.strata is not None
        )

    def __add__(self, other: "CellCounts") -> "CellCounts":
        cell, keys = pd.factorize(np.concatenate([self.keys, other.keys]))
        sums = {}
        for name in ("rows", "units", "weight", "shared", "parts"):
            both = np.concatenate([getattr(self, name), getattr(other, name)])
            sums[name] = np.zeros((len(keys), *both.shape[1:]))
            np.add.at(sums[name], cell, both)
        return CellCounts(np.asarray(keys), **sums, stratified=self.stratified)

    @cached_property
    def small(self) -> Bools:
        fewest = np.where(self.units > 0, self.units, np.inf).min(axis=1)
        return np.asarray(self.stratified & (fewest < _LEAST_UNITS_FOR_A_MEAN))

    @cached_property
    def whole(self) -> Bools:
        """The strata that count as one independent unit each, such as pairs."""
        nested = self.small & (self.shared == 0)
        return np.asarray(nested & (nested.sum() >= _LEAST_WHOLE_STRATA))

    @cached_property
    def shares(self) -> Floats:
        """Arms × cells. A small stratum's go by count, because its weights would bias a ratio."""
        totals = np.where(self.small[:, np.newaxis], self.units, self.weight).T
        return np.ascontiguousarray(ratio(totals, totals.sum(axis=0)))


@dataclass(frozen=True, eq=False)
class Assignment:
    """Each row's chance of each arm, and which rows are independent.

    Attributes:
        chances: None if they are to be fitted.
        ruled_out: For each arm, the rows that could not have been in it.
        unit: Numbers the independent units: clusters, and strata that are kept whole. None if
            each row is one.
        cell: Each row's cell, if there are strata.
    """

    chances: Chances | None
    ruled_out: Sequence[Bools]
    gaps: tuple[Gap, ...]
    counts: CellCounts
    unit: Ints | None
    cell: Ints | None

    @property
    def propensity(self) -> Floats | float | None:
        """The chance of the first treated arm."""
        return None if self.chances is None else self.chances[1]

    @property
    def in_whole_stratum(self) -> Bools | None:
        """The rows of the strata that are kept whole, or None if no stratum is."""
        return self.counts.whole[self.cell] if self.counts.whole.any() else None

    @cached_property
    def no_overlap(self) -> Bools:
        """The rows that could not have been in every arm."""
        return reduce(np.logical_or, self.ruled_out)


def read_assignment(experiment: Experiment, baseline: Rule) -> Assignment:
    assignment = assign(experiment, (), CellCounts.of(experiment, ()))
    if gaps := tuple(find_gaps(experiment, baseline, assignment.chances)):
        return assign(experiment, gaps, CellCounts.of(experiment, gaps))
    return assignment


def assign(experiment: Experiment, gaps: tuple[Gap, ...], counts: CellCounts) -> Assignment:
    """Work out the assignment. For a part of an experiment, the gaps and counts are the whole's."""
    ruled_out, chances = ruled_out_by(gaps, experiment), _stated(experiment)
    own, keys = _cells(experiment, ruled_out)
    same_order = np.array_equal(keys, counts.keys)
    cell = own if same_order else pd.Index(counts.keys).get_indexer(pd.Index(keys))[own]
    varies = chances is not None and any(map(np.ndim, chances))
    if counts.stratified:
        shares = tuple(by_cell[cell] for by_cell in counts.shares)
        ruled_out = [out | (share == 0) for out, share in zip(ruled_out, shares, strict=True)]
        chances = chances if varies else shares
    elif experiment.propensity is None:
        chances = _shares_without_strata(counts, cell)
    if chances is not None and varies:
        ruled_out = [out | (chance == 0) for out, chance in zip(ruled_out, chances, strict=True)]
    unit = experiment.cluster
    if unit is None and counts.whole.all():
        unit = own
    elif counts.whole.any():
        unit = np.arange(len(cell)) if unit is None else unit
        unit = pd.factorize(np.where(counts.whole[cell], -1 - cell, unit))[0]
    return Assignment(chances, ruled_out, gaps, counts, unit, cell if counts.stratified else None)


def _stated(experiment: Experiment) -> Chances | None:
    stated: Any = experiment.propensity
    if stated is None or isinstance(stated, str):
        return None
    return stated if isinstance(stated, tuple) else (1 - stated, stated)


def _shares_without_strata(counts: CellCounts, cell: Ints) -> Chances:
    """Give plain numbers unless cells that can compare arms differ in which arms they have."""
    comparing = np.flatnonzero((counts.shares > 0).sum(axis=0) > 1)
    if len(comparing) > 1:
        return tuple(by_cell[cell] for by_cell in counts.shares)
    # With one arm left no rule can be tested, and any shares will do.
    arms = len(counts.shares)
    return tuple(counts.shares[:, comparing[0]].tolist() if len(comparing) else [1 / arms] * arms)


def _cells(experiment: Experiment, ruled_out: Sequence[Bools]) -> tuple[Ints, NDArray[np.uint64]]:
    """Each row's cell, and each cell's key, which is the same in every part of the experiment."""
    keys: Any = experiment.strata
    for arm, rows in enumerate(ruled_out):
        if rows.any():
            keys = (0 if keys is None else keys) + rows * np.uint64(1 << arm)
    if keys is None:
        return np.zeros(len(experiment), dtype=np.intp), np.zeros(1, dtype=np.uint64)
    cell, distinct = pd.factorize(keys)
    return cell, np.asarray(distinct)
