"""Whether rows were copied, as they are when exports that overlap are stacked.

Coarse data repeats rows by chance, so a repeat counts only against a measure of that chance.
Rows are *alike* when they share their score and covariates.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cspi.arrays import Bools, Ints
from cspi.data.experiment import Experiment
from cspi.health.finding import Finding, found
from cspi.health.sample import CERTAIN

_COVARIATES_FOR_THE_DRAW = 3
_FAR = 10  # times what chance gives
_NEARLY_ALL = 0.9
_ENOUGH_REPEATS = 20
_MOST_SHARE_COPIED = 0.05
_USUAL_SHARE = 0.05


@dataclass(frozen=True, eq=False)
class _Rows:
    """Some rows by `position`. Those that are alike, or equal in outcome, share a number."""

    position: Ints
    alike: Ints
    arm: Bools
    outcome: Ints

    def __getitem__(self, marked: Bools) -> "_Rows":
        return _Rows(*(column[marked] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.position)

    def kinds(self) -> Ints:
        """A number that a row shares with its copies."""
        return _groups(self.alike, self.arm, self.outcome)


def without_id(experiment: Experiment, usable: Bools) -> Bools:
    """The usable rows that need this check. Those with a unit id have an exact one."""
    if experiment.origin.columns.keys() & {"count", "trials"}:  # Such rows are meant as copies.
        return np.zeros_like(usable)
    ids = experiment.origin.unit_ids
    return usable if ids is None else usable & ids.isna().to_numpy()


def draw(experiment: Experiment, usable: Bools, most: int) -> Ints:
    """About `most` rows, chosen by their values, so that a row's copies come with it."""
    rows = np.flatnonzero(usable)
    if len(rows) <= most:
        return rows
    half = np.uint64(32)
    key = _alike(experiment, slice(None), _COVARIATES_FOR_THE_DRAW) >> half << half
    key |= _hashed([experiment.outcome]) >> half
    return np.sort(rows[np.argpartition(key[rows], most)[:most]])


def check(experiment: Experiment, rows: Ints, *, whole: bool) -> list[Finding]:
    """Look for copies, and for units that no id names, among `rows`, which come from `draw`.

    `whole` says that the rows are all.
    """
    sound = found("copied rows", "pass", "no_copies")
    if not _repeats(experiment.score[rows]) or not _repeats(alike := _alike(experiment, rows)):
        return [sound]
    alike, outcome = (pd.factorize(each)[0] for each in (alike, experiment.outcome[rows]))
    table = units = _Rows(rows, alike, experiment.treatment[rows], outcome)
    if experiment.cluster is not None:  # What repeats inside a cluster is one piece of evidence.
        cluster = experiment.cluster[rows]
        units = table[_firsts(_groups(alike, cluster))]
        table = table[_firsts(_groups(table.kinds(), cluster))]
    copied = _copies(experiment, table, whole) or sound
    unnamed = None if copied.status == "stop" else _unnamed_units(experiment, units)
    return [copied, *filter(None, [unnamed])]


def _copies(experiment: Experiment, table: _Rows, whole: bool) -> Finding | None:
    is_telling = ~_has_usual_outcome(table)
    telling = table[is_telling]
    kind = telling.kinds()
    sizes = np.bincount(kind)
    if not (repeats := np.count_nonzero(sizes > 1)):
        return None
    sure = _alike_rows_never_differ(table, is_telling)
    if not sure:
        by_chance, neighbours = _chance_repeats(telling, int(repeats))
        surprise = repeats * (math.log(repeats / by_chance) - 1) + by_chance
        if repeats < _FAR * by_chance or surprise < CERTAIN:
            return None
        # Unless alike rows show many outcomes, those may be a few multiples of a price.
        sure = bool(repeats >= _ENOUGH_REPEATS and neighbours >= _FAR * repeats)
    copied = sizes[sizes > 1].sum()
    stops = sure and copied > _MOST_SHARE_COPIED * len(telling)
    example = experiment.origin.find(telling.position[kind == np.argmax(sizes > 1)])
    seen = {"copied": int(copied), "rows": example, "sampled": not whole}
    return found("copied rows", "stop" if stops else "warning", "copies", **seen)


def _has_usual_outcome(table: _Rows) -> Bools:
    """Mark each arm's commonest outcome, such as no purchase, which repeats in any data."""
    usual = np.zeros(len(table), dtype=bool)
    for arm in filter(np.any, (table.arm, ~table.arm)):
        outcome = _groups(table.outcome[arm])
        commonest = outcome == np.bincount(outcome).argmax()
        usual[arm] = commonest & (commonest.mean() >= _USUAL_SHARE)
    return usual


def _alike_rows_never_differ(table: _Rows, is_telling: Bools) -> bool:
    """Whether alike rows nearly always agree in arm and outcome, as households and ties do not."""
    sizes = np.bincount(table.alike)
    kinds = np.bincount(table.alike, _firsts(table.kinds()))
    same = kinds[(sizes > 1) & (np.bincount(table.alike, is_telling) > 0)] == 1
    return bool(same.sum() >= _ENOUGH_REPEATS and same.mean() >= _NEARLY_ALL)


def _chance_repeats(telling: _Rows, repeats: int) -> tuple[float, float]:
    """How many rows would repeat by chance, and how many pairs of alike rows differ in outcome."""
    distinct = telling[_firsts(telling.kinds())]

    def pairs(*columns: Ints | Bools) -> float:
        sizes = np.bincount(_groups(*columns))
        return float(sizes @ (sizes - 1) / 2)

    neighbours = pairs(distinct.alike, distinct.arm)
    same_outcome = (pairs(distinct.arm, distinct.outcome) + 1) / (pairs(distinct.arm) + 1)
    # A copy is never in the other arm, so matches across the arms are chance at work.
    share = (int(telling.arm.sum()) + 1) / (len(telling) + 2)
    across = 2 * share * (1 - share)
    by_arms = pairs(distinct.alike, distinct.outcome) * (1 - across) / across
    return max((neighbours + repeats) * same_outcome, by_arms), neighbours


def _unnamed_units(experiment: Experiment, table: _Rows) -> Finding | None:
    """Doubt alike rows that nearly always share their arm: they were not assigned one by one."""
    alike = table[np.bincount(table.alike)[table.alike] > 1]
    group, stated = _groups(alike.alike), experiment.propensity
    size, treated = np.bincount(group), np.bincount(group, alike.arm)
    chance = table.arm.mean()
    if isinstance(stated, np.ndarray):
        chance = np.bincount(group, stated[alike.position]) / size
    mixed_by_chance = (1 - chance**size - (1 - chance) ** size).sum()
    mixed = np.count_nonzero((treated > 0) & (treated < size))
    too_few = mixed_by_chance < _ENOUGH_REPEATS or len(alike) < _MOST_SHARE_COPIED * len(table)
    if too_few or _FAR * mixed > mixed_by_chance:
        return None
    example = experiment.origin.find(alike.position[group == 0])
    seen = {"groups": len(size), "mixed": mixed, "expected": mixed_by_chance, "rows": example}
    return found("unnamed units", "doubt", "unnamed_units", **seen)


def _alike(experiment: Experiment, rows: Ints | slice, covariates: int | None = None) -> Any:
    frame = experiment.covariates
    columns = (frame[name].iloc[rows] for name in frame.columns[:covariates])
    return _hashed(chain([experiment.score[rows]], columns))


def _hashed(columns: Iterable[NDArray[Any] | pd.Series]) -> Any:
    key: Any = np.zeros(1, dtype=np.uint64)
    for column in columns:
        is_text = isinstance(column.dtype, pd.CategoricalDtype)
        values: Any = pd.Categorical(column) if is_text else np.asarray(column, dtype=float)
        key = key * np.uint64(1_000_003) + pd.util.hash_array(values)
    return key


def _repeats(values: NDArray[Any]) -> bool:
    ordered = np.sort(values)
    return bool((ordered[1:] == ordered[:-1]).any())


def _groups(*columns: Ints | Bools) -> Ints:
    """Number the combinations of some whole numbers, in the order in which they first occur."""
    key = np.zeros(len(columns[0]), dtype=np.intp)
    for column in columns:
        key = key * (int(column.max(initial=0)) + 1) + column
    return pd.factorize(key)[0]


def _firsts(groups: Ints) -> Bools:
    """Mark the first row of each of `_groups`, which is where a new number appears."""
    return np.diff(np.maximum.accumulate(groups), prepend=-1) > 0
