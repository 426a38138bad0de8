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
from cspi.health.finding import Finding
from cspi.health.sample import CERTAIN

CHECK = "copied rows"

_COVARIATES_FOR_THE_DRAW = 3
_FAR = 10  # times what chance gives
_NEARLY_ALL = 0.9
_ENOUGH_REPEATS = 20
_MOST_SHARE_COPIED = 0.05
_USUAL_SHARE = 0.05
_ROW = ["alike", "arm", "outcome"]


def check(experiment: Experiment, rows: Ints, *, whole: bool) -> Finding:
    """`rows` come from `draw`, and `whole` says that they are all there are."""
    table = _table(experiment, rows)
    table["telling"] = table["outcome"] != table.groupby("arm")["outcome"].transform(_usual)
    telling = table[table["telling"]]
    repeated = telling[telling.duplicated(_ROW, keep=False)]
    repeats = len(repeated.drop_duplicates(_ROW))
    sound = Finding(CHECK, "pass", "No sign that rows were copied.")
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
    return Finding(CHECK, "stop" if stops else "warning", _message(experiment, repeated, whole))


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
    """Indexed by position. Copies inside one cluster are one piece of evidence, and count once."""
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
        key = pd.util.hash_pandas_object(values, index=False).to_numpy() + key * np.uint64(
            1_000_003
        )
    return key


def _alike_rows_never_differ(table: pd.DataFrame) -> bool:
    """Members of a household, or rows that tie by chance, often differ in arm or outcome."""
    groups = table[table.duplicated("alike", keep=False)].groupby("alike")
    same = (groups["arm"].nunique() == 1) & (groups["outcome"].nunique() == 1)
    same = same[groups["telling"].any()]
    return bool(same.sum() >= _ENOUGH_REPEATS and same.mean() >= _NEARLY_ALL)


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


def _message(experiment: Experiment, repeated: pd.DataFrame, whole: bool) -> str:
    example = np.zeros(len(experiment), dtype=bool)
    example[repeated.index[repeated.groupby(_ROW, sort=False).ngroup() == 0]] = True
    return (
        f"{'At least' if whole else 'In a sample,'} {len(repeated):,} rows have an exact copy, "
        "with the same score, covariates, arm and outcome, far more than chance explains. One set "
        f"is {experiment.origin.locate(example)}. Copies are not separate evidence, so the bounds "
        "would be too narrow. Keep one row for each unit: exports that overlap must not be "
        "stacked. If the rows are different units, name their unit_id, and any cluster they share."
    )
