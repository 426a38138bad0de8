"""Taking out of the residuals what a row's stratum explains.

Each prediction is shifted by the mean residual of the *other* units in the same stratum and arm.
Leaving a unit's own out keeps the estimate unbiased. Strata that are kept whole need none of this,
because their level cancels in their own sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cspi.arrays import Floats, Ints, ratio
from cspi.design.question import Problem
from cspi.design.split import Side


@dataclass(frozen=True, eq=False)
class _SideRows:
    """A side's rows. `piece` numbers the rows that share a cluster and a cell, if any do."""

    cell: Ints
    arm: Ints
    piece: Ints | None
    terms: Floats


def needs_adjusting(problem: Problem) -> bool:
    counts = problem.assignment.counts
    return counts.stratified and not counts.whole.all()


def residual_totals(problem: Problem, side: Side, residuals: Sequence[Floats]) -> Floats:
    """Sum the units, the weight and each metric's weighted residual, as terms × arms × cells.

    The totals add across partitions.
    """
    rows, (cells, arms) = _rows(problem, side, residuals), problem.assignment.counts.units.shape
    place = rows.arm * cells + rows.cell
    return np.array(
        [np.bincount(place, term, arms * cells).reshape(arms, -1) for term in rows.terms]
    )


def shifts(
    problem: Problem, side: Side, residuals: Sequence[Floats], totals: Floats | None
) -> Floats:
    """Give each prediction's shift, as metrics × arms × rows. A part needs the whole's `totals`."""
    totals = residual_totals(problem, side, residuals) if totals is None else totals
    rows, counts = _rows(problem, side, residuals), problem.assignment.counts
    # Whether a stratum is adjusted may depend on its counts, but not on any one unit's arm.
    adjusted = ((totals[0] > 1.5) | (counts.units.T == 0)).all(axis=0) & ~counts.whole
    by_arm = []
    for arm in range(totals.shape[1]):
        own = rows.terms[1:] * (rows.arm == arm)
        if rows.piece is not None:
            own = np.array([np.bincount(rows.piece, term)[rows.piece] for term in own])
        others = totals[1:, arm].take(rows.cell, axis=1) - own
        usable = adjusted[rows.cell] & (others[0] > 1e-9 * own[0])
        by_arm.append(ratio(others[1:], others[0] * usable))
    return np.stack(by_arm, axis=1)


def _rows(problem: Problem, side: Side, residuals: Sequence[Floats]) -> _SideRows:
    experiment, cell = problem.experiment, side.take_any(problem.assignment.cell)
    weight = np.ones(len(cell)) if experiment.weight is None else side.take(experiment.weight)
    piece, units = None, np.ones(len(cell))
    if experiment.cluster is not None:
        cells = len(problem.assignment.counts.keys)
        piece = pd.factorize(side.take(experiment.cluster) * cells + cell)[0]
        units /= np.bincount(piece)[piece]
    terms = np.array([units, weight, *(weight * residual for residual in residuals)])
    return _SideRows(cell, side.take(experiment.arm).astype(np.intp), piece, terms)
