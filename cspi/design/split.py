"""The tune/test split and the cross-fitting folds. Outcomes play no part in either."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from cspi.arrays import Bools, Floats, Ints, stream
from cspi.data.experiment import Experiment
from cspi.design.assignment import Assignment
from cspi.design.question import Problem
from cspi.settings import Options

SideName = Literal["tune", "test", "all"]

# One byte for each unit: twice its fold, plus one if it is set aside for early stopping.
Seats = NDArray[np.uint8]

# One byte for each unit if the decks are arms, and four if they are strata too.
Decks = NDArray[np.signedinteger[Any]]

_NO_SEAT = 255
_STOPPING_SHARE = 0.2
_BLOCK_UNITS = 1 << 16

_Column = TypeVar("_Column", bound=NDArray[Any])


@dataclass(frozen=True, eq=False)
class Side:
    """Rows that are cross-fitted together.

    Attributes:
        rows: Positions in the experiment, ascending.
        fold: The fold of each of those rows, shared by all nuisance models.
        for_stopping: Rows that a learner may set aside, when they are in its training folds, to
            decide when to stop.
    """

    rows: Ints
    fold: NDArray[np.int8]
    for_stopping: Bools

    def take(self, column: _Column) -> _Column:
        """This side's part of an array whose last axis is the experiment's rows."""
        whole = len(self.rows) == column.shape[-1]
        return column if whole else cast(_Column, column.take(self.rows, axis=-1))

    def take_any(self, value: Any) -> Any:
        """As `take`, but one value for all rows, or none, is left as it is."""
        return self.take(value) if isinstance(value, np.ndarray) else value


Split = Mapping[SideName, Side]


def draw_split(problem: Problem, *, tune_and_test: bool) -> Split:
    """Deal out whole units, keeping each stratum's arms in proportion in every side and fold."""
    deck, question = decks(problem.experiment, problem.assignment), problem.question
    seats = deal_seats(deck, question.options, question.seed, tune_and_test=tune_and_test)
    return seat_rows(seats, problem.assignment.unit)


def decks(experiment: Experiment, assignment: Assignment) -> Decks:
    """Name the deck that each unit is dealt from: its arm and, if there are strata, its stratum.

    A cluster counts for the arm that most of it is in. Strata that are kept whole are one deck.
    """
    unit, arm, arms = assignment.unit, experiment.arm, len(experiment.origin.labels)
    if unit is not None:
        table = np.bincount(unit * arms + arm, minlength=(unit.max(initial=-1) + 1) * arms)
        arm = table.reshape(-1, arms).argmax(axis=1).astype(np.int8)
    if (cell := assignment.cell) is None:
        return arm
    if unit is not None:
        by_row, cell = cell, np.empty(len(arm), dtype=np.intp)
        cell[unit] = by_row
    return np.where(assignment.counts.whole[cell], 0, 1 + cell * arms + arm).astype(np.int32)


def deal_seats(
    deck: Decks, options: Options, seed: int, *, tune_and_test: bool
) -> dict[SideName, Seats]:
    """Each unit's place on each side. It takes a few bytes a unit, so it fits where rows do not."""

    def seat(place: Floats) -> Floats:
        spread = place * options.folds
        fold = np.floor(spread)
        return np.asarray(2 * fold + (spread - fold < _STOPPING_SHARE))

    def deal_side(name: SideName, member: Bools | slice) -> Seats:
        seats = np.full(len(deck), _NO_SEAT, dtype=np.uint8)
        seats[member] = _deal(deck[member], seat, stream(seed, f"folds of {name}"))
        return seats

    sides: dict[SideName, Seats] = {}
    if tune_and_test:
        tune = _deal(deck, lambda place: place < options.tune_share, stream(seed, "split")) > 0
        sides = {"tune": deal_side("tune", tune), "test": deal_side("test", ~tune)}
    return sides | {"all": deal_side("all", slice(None))}


def seat_rows(seats: Mapping[SideName, Seats], unit: Ints | None) -> Split:
    sides = {}
    for name, by_unit in seats.items():
        by_row = by_unit if unit is None else by_unit[unit]
        rows = np.flatnonzero(by_row != _NO_SEAT)
        taken = by_row[rows]
        sides[name] = Side(rows, (taken >> 1).astype(np.int8), (taken & 1).astype(bool))
    return sides


def unsplit(rows: int) -> Side:
    """All rows in one fold, for when nothing is fitted."""
    return Side(np.arange(rows), np.zeros(rows, dtype=np.int8), np.zeros(rows, dtype=bool))


def _deal(
    deck: Decks, label: Callable[[Floats], Floats | Bools], rng: np.random.Generator
) -> Seats:
    """Label a random place in [0, 1) for each unit. Places are evenly spaced within each deck."""
    dealt = np.empty(len(deck), dtype=np.uint8)
    if deck.dtype != np.int8:
        # Strata may be many and small, so all are dealt at once, each from a random start.
        order = rng.permutation(len(deck))
        order = order[np.argsort(deck[order], kind="stable")] if deck.any() else order
        sizes, own = np.bincount(deck), deck[order]
        starts = np.cumsum(sizes) - sizes - rng.random(len(sizes))
        dealt[order] = label((np.arange(len(deck)) - starts[own]) / sizes[own])
        return dealt
    for arm in range(int(deck.max(initial=0)), -1, -1):
        cards = np.empty(np.count_nonzero(units := deck == arm), dtype=np.uint8)
        for start in range(0, len(cards), _BLOCK_UNITS):
            ranks = np.arange(start, min(start + _BLOCK_UNITS, len(cards)))
            cards[start : start + _BLOCK_UNITS] = label((ranks + 0.5) / len(cards))
        rng.shuffle(cards)
        dealt[units] = cards
    return dealt
