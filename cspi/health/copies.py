"""Whether rows were copied, as they are when exports that overlap are stacked.

Coarse data repeats rows by chance, so a repeat counts only against a measure of that chance.
Rows are *alike* when they share their score and covariates.
"""

import math
from collections.abc import Iterable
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
_ROW = ["alike", "arm", "outcome"]


def check(experiment: Experiment, rows: Ints, *, whole: bool) -> list[Finding]:
    """Look for copies, and for units that no id names, among `rows`, which come from `draw`.

    `whole` says that the rows are all.
    """
    table = _table(experiment, rows)
    copied = _copies(experiment, table, whole)
    unnamed = None if copied.status == "stop" else _unnamed_units(experiment, table)
    return [copied, *filter(None, [unnamed])]


def _copies(experiment: Experiment, table: pd.DataFrame, whole: bool) -> Finding:
    table["telling"] = table["outcome"] != table.groupby("arm")["outcome"].transform(_usual)
    telling = table[table["telling"]]
    repeated = telling[telling.duplicated(_ROW, keep=False)]
    repeats = len(repeated.drop_duplicates(_ROW))
    sound = found("copied rows", "pass", "no_copies")
    if not repeats:
        return sound
    sure = _alike_rows_never_differ(table)
    if not sure:
        by_chance, neighbours = _chance_repeats(telling, repeats)
        surprise = repeats * (math.log(repeats / by_chance) - 1) + by_chance
        if repeats < _FAR * by_chance or surprise < CERTAIN:
            return sound
        # Unless alike rows show many outcomes, those may be a few multiples of a price.
        sure = repeats >= _ENOUGH_REPEATS and neighbours >= _FAR * repeats
    stops = sure and len(repeated) > _MOST_SHARE_COPIED * len(telling)
    example = repeated.index[repeated.groupby(_ROW, sort=False).ngroup() == 0].to_numpy()
    seen = {"copied": len(repeated), "rows": experiment.origin.find(example), "sampled": not whole}
    return found("copied rows", "stop" if stops else "warning", "copies", **seen)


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


def _table(experiment: Experiment, rows: Ints) -> pd.DataFrame:
    """The rows by position. Copies inside one cluster are one piece of evidence, so count once."""
    columns = {
        "alike": _alike(experiment, rows),
        "arm": experiment.treatment[rows],
        "outcome": experiment.outcome[rows],
    }
    table = pd.DataFrame(columns, index=rows)
    if experiment.cluster is None:
        return table
    return table.assign(cluster=experiment.cluster[rows]).drop_duplicates()


def _usual(outcomes: pd.Series) -> Any:
    """The commonest outcome, such as no purchase, which repeats in any data. NaN if none is."""
    shares = outcomes.value_counts(normalize=True)
    return shares.idxmax() if shares.max() >= _USUAL_SHARE else math.nan


def _alike(experiment: Experiment, rows: Ints | slice, covariates: int | None = None) -> Any:
    frame = experiment.covariates
    columns = (frame[name].iloc[rows] for name in frame.columns[:covariates])
    return _hashed(chain([experiment.score[rows]], columns))


def _hashed(columns: Iterable[NDArray[Any] | pd.Series]) -> Any:
    key: Any = np.zeros(1, dtype=np.uint64)
    for column in columns:
        is_text = isinstance(column.dtype, pd.CategoricalDtype)
        values = pd.Series(column if is_text else np.asarray(column, dtype=float), copy=False)
        hashes = pd.util.hash_pandas_object(values, index=False).to_numpy()
        key = key * np.uint64(1_000_003) + hashes
    return key


def _alike_rows_never_differ(table: pd.DataFrame) -> bool:
    """Whether alike rows nearly always agree in arm and outcome, as households and ties do not."""
    groups = table[table.duplicated("alike", keep=False)].groupby("alike")
    same = (groups["arm"].nunique() == 1) & (groups["outcome"].nunique() == 1)
    same = same[groups["telling"].any()]
    return bool(same.sum() >= _ENOUGH_REPEATS and same.mean() >= _NEARLY_ALL)


def _unnamed_units(experiment: Experiment, table: pd.DataFrame) -> Finding | None:
    """Doubt alike rows that nearly always share their arm: they were not assigned one by one."""
    if experiment.cluster is not None:
        table = table.drop_duplicates(["alike", "cluster"])
    stated = experiment.propensity
    chance = stated[table.index] if isinstance(stated, np.ndarray) else table["arm"].mean()
    alike = table.assign(chance=chance)[table.duplicated("alike", keep=False)]
    groups = alike.groupby("alike", sort=False)
    size, (treated, chances) = groups.size(), groups[["arm", "chance"]].mean().T.to_numpy()
    mixed_by_chance = (1 - chances**size - (1 - chances) ** size).sum()
    mixed = np.count_nonzero(treated % 1)
    too_few = mixed_by_chance < _ENOUGH_REPEATS or len(alike) < _MOST_SHARE_COPIED * len(table)
    if too_few or _FAR * mixed > mixed_by_chance:
        return None
    example = experiment.origin.find(alike.index[groups.ngroup() == 0].to_numpy())
    seen = {"groups": len(size), "mixed": mixed, "expected": mixed_by_chance, "rows": example}
    return found("unnamed units", "doubt", "unnamed_units", **seen)


def _chance_repeats(telling: pd.DataFrame, repeats: int) -> tuple[float, float]:
    """How many rows would repeat by chance, and how many pairs of alike rows differ in outcome."""
    distinct = telling.drop_duplicates(_ROW)

    def pairs(*columns: str) -> float:
        sizes = distinct.groupby(list(columns)).size().to_numpy()
        return float(sizes @ (sizes - 1) / 2)

    neighbours = pairs("alike", "arm")
    same_outcome = (pairs("arm", "outcome") + 1) / (pairs("arm") + 1)
    # A copy is never in the other arm, so matches across the arms are chance at work.
    share = (telling["arm"].sum() + 1) / (len(telling) + 2)
    across = 2 * share * (1 - share)
    by_arms = pairs("alike", "outcome") * (1 - across) / across
    return max((neighbours + repeats) * same_outcome, by_arms), neighbours
