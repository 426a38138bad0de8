"""Which cutoffs the data can speak about, and why not the others."""

from collections.abc import Iterator
from enum import StrEnum

import numpy as np

from cspi.arrays import Bools, Floats
from cspi.design.question import Question
from cspi.estimation.sums import Sums, Support
from cspi.inference.guard import LEAST_CLUSTERS_PER_ARM, LEAST_EVENTS, LEAST_ROWS_PER_ARM

# Clipping biases a few doubtful rows a little; it must not carry a cutoff.
_MOST_DOUBTFUL_SHARE = 0.02


class Exclusion(StrEnum):
    """Each value completes "left out because it"."""

    MOVES_NO_ROW = "moves no row"
    NO_OVERLAP = "moves rows that had no real chance of the other arm (no overlap)"
    OVER_CAP = "treats more than the cap on the share treated"
    ONE_ARM = "moves rows of one arm only"
    FEW_ROWS = f"moves fewer than {LEAST_ROWS_PER_ARM} rows of an arm"
    FEW_CLUSTERS = f"moves rows of fewer than {LEAST_CLUSTERS_PER_ARM} clusters of an arm"
    FEW_EVENTS = f"moves fewer than {LEAST_EVENTS} events of the outcome"
    FEW_GUARDRAIL_EVENTS = f"moves fewer than {LEAST_EVENTS} events of a guardrail"
    NO_VARIANCE = "shows no variation to estimate an error from"


def lacks_overlap(support: Support) -> Bools:
    too_doubtful = support.doubtful_overlap > _MOST_DOUBTFUL_SHARE * support.by_arm.sum(axis=0)
    return np.asarray((support.no_overlap > 0) | too_doubtful)


def has_one_arm(support: Support) -> Bools:
    return np.asarray((support.by_arm > 0).sum(axis=0) == 1)


def screen(question: Question, sums: Sums, se: Floats) -> dict[int, Exclusion]:
    """The first reason against each cutoff that cannot be tested, by position."""
    excluded: dict[int, Exclusion] = {}
    for reason, applies in _reasons(question, sums, se):
        for position in np.flatnonzero(applies).tolist():
            excluded.setdefault(position, reason)
    return excluded


def _reasons(question: Question, sums: Sums, se: Floats) -> Iterator[tuple[Exclusion, Bools]]:
    rows = sums.support.by_arm
    yield Exclusion.MOVES_NO_ROW, rows.sum(axis=0) == 0
    yield Exclusion.NO_OVERLAP, lacks_overlap(sums.support)
    yield Exclusion.OVER_CAP, question.treated_share > question.goal.max_share + 1e-12
    yield Exclusion.ONE_ARM, has_one_arm(sums.support)
    if sums.guard is not None:
        yield Exclusion.FEW_ROWS, rows.min(axis=0) < LEAST_ROWS_PER_ARM
        if (clusters := sums.guard.clusters_by_arm) is not None:
            yield Exclusion.FEW_CLUSTERS, clusters.min(axis=0) < LEAST_CLUSTERS_PER_ARM
        few_events = sums.guard.events < LEAST_EVENTS
        yield Exclusion.FEW_EVENTS, few_events[0]
        yield Exclusion.FEW_GUARDRAIL_EVENTS, np.asarray(few_events[1:].any(axis=0))
    yield Exclusion.NO_VARIANCE, se.min(axis=0) == 0
