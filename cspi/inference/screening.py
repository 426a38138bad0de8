"""Which cutoffs the data can speak about, and why not the others."""

from collections.abc import Iterator
from enum import Enum, auto

import numpy as np

from cspi.arrays import Bools, Floats
from cspi.design.question import Question
from cspi.estimation.sums import Sums, Support
from cspi.inference.guard import LEAST_CLUSTERS_PER_ARM, LEAST_EVENTS, LEAST_ROWS_PER_ARM

# Clipping biases a few weak rows a little; it must not carry a cutoff.
_MOST_WEAK_SHARE = 0.02


class Exclusion(Enum):
    """Why a rule cannot be tested."""

    MOVES_NO_ROW = auto()
    NO_OVERLAP = auto()
    OVER_MAX_SHARE = auto()
    ONE_ARM = auto()
    FEW_ROWS = auto()
    FEW_CLUSTERS = auto()
    FEW_EVENTS = auto()
    FEW_GUARDRAIL_EVENTS = auto()
    NO_VARIANCE = auto()


def lacks_overlap(support: Support) -> Bools:
    too_weak = support.weak_overlap > _MOST_WEAK_SHARE * support.by_arm.sum(axis=0)
    return np.asarray((support.no_overlap > 0) | too_weak)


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
    yield Exclusion.OVER_MAX_SHARE, question.is_over_max_share(question.treated_share)
    yield Exclusion.ONE_ARM, has_one_arm(sums.support)
    if sums.guard is not None:
        yield Exclusion.FEW_ROWS, rows.min(axis=0) < LEAST_ROWS_PER_ARM
        if (clusters := sums.guard.clusters_by_arm) is not None:
            yield Exclusion.FEW_CLUSTERS, clusters.min(axis=0) < LEAST_CLUSTERS_PER_ARM
        few_events = sums.guard.events < LEAST_EVENTS
        yield Exclusion.FEW_EVENTS, few_events[0]
        yield Exclusion.FEW_GUARDRAIL_EVENTS, np.asarray(few_events[1:].any(axis=0))
    yield Exclusion.NO_VARIANCE, se.min(axis=0) == 0
