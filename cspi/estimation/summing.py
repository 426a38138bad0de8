"""One side's rows, reduced to sums."""

from collections import ChainMap
from collections.abc import Sequence
from functools import partial
from operator import call
from typing import Any

import numpy as np

from cspi.arrays import Bools, Floats
from cspi.design.question import Problem
from cspi.design.split import Side
from cspi.estimation.guard_sums import guard_jobs
from cspi.estimation.moved import MovedRows
from cspi.estimation.pseudo_outcomes import PseudoOutcomes, pick
from cspi.estimation.sums import GuardSums, Level, Sums, Unadjusted
from cspi.policy.candidates import Candidates
from cspi.threads import side_by_side


def sum_rows(
    candidates: Candidates, rows: PseudoOutcomes, *, guard: bool, usual: Floats | None = None
) -> Sums:
    """Sum over the rows that each rule moves.

    `usual` is from `guard_sums.usual_values`. Parts of a side must be given that of the whole side.
    """
    moved = MovedRows(candidates, rows)
    jobs: list[Any] = [partial(moved.moments, moved.gains), moved.support]
    jobs += guard_jobs(moved, usual) if guard else []
    gains, support, *fields = side_by_side(call, jobs, len(rows.arm))
    return Sums(gains, support, GuardSums(**ChainMap(*fields)) if guard else None)


def sum_level(rows: PseudoOutcomes, ruled_out: Sequence[Bools]) -> Level:
    """Sum the outcome as it is today. `ruled_out` marks, for each arm, who could not be in it."""
    weight = (rows.arm == rows.start) / pick(rows.chances, rows.start)
    weight = weight if rows.weight is None else weight * rows.weight
    terms = weight * rows.metrics[0].observed
    unseen = sum(np.count_nonzero(out & (rows.start == arm)) for arm, out in enumerate(ruled_out))
    return Level(float(weight.sum()), float(terms.sum()), float(terms @ terms), float(unseen))


def sum_unadjusted(problem: Problem, side: Side, rows: PseudoOutcomes) -> Unadjusted:
    """Sum the metrics as they were observed, to show how much the models had to correct."""
    turned = zip(problem.question.signs, rows.metrics, strict=True)
    values = [sign * metric.observed for sign, metric in turned]
    values[0] -= pick([0.0, *map(side.take_any, problem.experiment.costs)], rows.arm)
    total = problem.question.candidates.moves(rows.bins).total
    weight = np.ones(len(rows.arm)) if rows.weight is None else rows.weight
    by_arm = [weight * (rows.arm == arm) for arm in (rows.end, rows.start)]
    return Unadjusted(
        moved=total(weight),
        weight=np.array([total(own) for own in by_arm]),
        total=np.array([[total(own * each) for each in values] for own in by_arm]),
    )
