"""The tune/test split and the cross-fitting folds. Outcomes play no part in either."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from cspi.arrays import Bools, Floats, Ints, stream
from cspi.data.experiment import Experiment
from cspi.settings import Options

SideName = Literal["tune", "test", "all"]

# One byte for each unit: twice its fold, plus one if it is set aside for early stopping.
Seats = NDArray[np.uint8]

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
        """This side's part of one of the experiment's columns."""
        return column if len(self.rows) == len(column) else cast(_Column, column[self.rows])


Split = Mapping[SideName, Side]


def draw_split(
    experiment: Experiment, options: Options, seed: int, *, tune_and_test: bool
) -> Split:
    """Deal out whole clusters, keeping the arms' shares even across sides and folds."""
    seats = deal_seats(unit_arms(experiment), options, seed, tune_and_test=tune_and_test)
    return seat_rows(seats, experiment.cluster)


def unit_arms(experiment: Experiment) -> Bools:
    """The arm of each row, or the arm that most of each cluster is in."""
    cluster, arm = experiment.cluster, experiment.treatment
    return arm if cluster is None else np.bincount(cluster, arm) > np.bincount(cluster) / 2


def deal_seats(
    arm: Bools, options: Options, seed: int, *, tune_and_test: bool
) -> dict[SideName, Seats]:
    """Each unit's place on each side. It takes a few bytes a unit, so it fits where rows do not."""

    def seat(place: Floats) -> Floats:
        spread = place * options.folds
        fold = np.floor(spread)
        return np.asarray(2 * fold + (spread - fold < _STOPPING_SHARE))

    def deal_side(name: SideName, member: Bools | slice) -> Seats:
        seats = np.full(len(arm), _NO_SEAT, dtype=np.uint8)
        seats[member] = _deal(arm[member], seat, stream(seed, f"folds of {name}"))
        return seats

    sides: dict[SideName, Seats] = {}
    if tune_and_test:
        tune = _deal(arm, lambda place: place < options.tune_share, stream(seed, "split")) > 0
        sides = {"tune": deal_side("tune", tune), "test": deal_side("test", ~tune)}
    return sides | {"all": deal_side("all", slice(None))}


def seat_rows(seats: Mapping[SideName, Seats], cluster: Ints | None) -> Split:
    sides = {}
    for name, by_unit in seats.items():
        by_row = by_unit if cluster is None else by_unit[cluster]
        rows = np.flatnonzero(by_row != _NO_SEAT)
        taken = by_row[rows]
        sides[name] = Side(rows, (taken >> 1).astype(np.int8), (taken & 1).astype(bool))
    return sides


def unsplit(rows: int) -> Side:
    """All rows in one fold, for when nothing is fitted."""
    return Side(np.arange(rows), np.zeros(rows, dtype=np.int8), np.zeros(rows, dtype=bool))


def _deal(arm: Bools, label: Callable[[Floats], Floats | Bools], rng: np.random.Generator) -> Seats:
    """Label a random place in [0, 1) for each unit. Places are evenly spaced within each arm."""
    dealt = np.empty(len(arm), dtype=np.uint8)
    for units in (arm, ~arm):
        deck = np.empty(np.count_nonzero(units), dtype=np.uint8)
        for start in range(0, len(deck), _BLOCK_UNITS):
            ranks = np.arange(start, min(start + _BLOCK_UNITS, len(deck)))
            deck[start : start + _BLOCK_UNITS] = label((ranks + 0.5) / len(deck))
        rng.shuffle(deck)
        dealt[units] = deck
    return dealt
