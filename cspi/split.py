"""The tune/test split and the cross-fitting folds. Outcomes play no part in either."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from cspi.arrays import Bools, Floats, Ints, stream
from cspi.experiment import Experiment
from cspi.settings import Options

SideName = Literal["tune", "test", "all"]

_HOLDOUT_SHARE = 0.2

_Column = TypeVar("_Column", bound=NDArray[Any])


@dataclass(frozen=True, eq=False)
class Side:
    """Rows that are cross-fitted together.

    Attributes:
        rows: Positions in the experiment, ascending.
        fold: The fold of each of those rows, shared by all nuisance models.
        holdout: Rows that a learner may set aside, when they are in its training folds, to
            decide when to stop.
    """

    rows: Ints
    fold: NDArray[np.int8]
    holdout: Bools

    def take(self, column: _Column) -> _Column:
        """This side's part of one of the experiment's columns."""
        return column if len(self.rows) == len(column) else cast(_Column, column[self.rows])


Split = Mapping[SideName, Side]


def draw_split(
    experiment: Experiment, options: Options, seed: int, *, tune_and_test: bool
) -> Split:
    """Deal out whole clusters, keeping the arms' shares even across sides and folds."""
    cluster = experiment.cluster
    arm = experiment.treatment
    if cluster is not None:
        arm = np.bincount(cluster, arm) > np.bincount(cluster) / 2

    members: dict[SideName, Bools] = {}
    if tune_and_test:
        tune = _even_ranks(arm, stream(seed, "split")) < options.tune_share
        members = {"tune": tune, "test": ~tune}
    members["all"] = np.ones(len(arm), dtype=bool)

    sides = {}
    for name, member in members.items():
        spread = _even_ranks(arm[member], stream(seed, f"folds of {name}")) * options.folds
        fold = spread.astype(np.int8)
        holdout = spread - fold < _HOLDOUT_SHARE
        rows = np.flatnonzero(member if cluster is None else member[cluster])
        if cluster is not None:
            unit_of_row = (np.cumsum(member) - 1)[cluster[rows]]
            fold, holdout = fold[unit_of_row], holdout[unit_of_row]
        sides[name] = Side(rows, fold, holdout)
    return sides


def unsplit(rows: int) -> Side:
    """All rows in one fold, for when nothing is fitted."""
    return Side(np.arange(rows), np.zeros(rows, dtype=np.int8), np.zeros(rows, dtype=bool))


def _even_ranks(arm: Bools, rng: np.random.Generator) -> Floats:
    """A random place in [0, 1) for each unit, evenly spaced within each arm."""
    places = np.empty(len(arm))
    for units in (np.flatnonzero(arm), np.flatnonzero(~arm)):
        places[units] = (rng.permutation(len(units)) + 0.5) / max(len(units), 1)
    return places
