"""A column of all partitions in order, for exact quantiles and for gaps in overlap.

Each partition counts its rows by value, and the counts are regrouped into ranges of the values that
stay on the workers. Equal values share one line, so ties cannot make a range large.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from cspi.arrays import Floats, Ints
from cspi.policy.quantiles import MOST_COARSE_VALUES, cutoffs_among
from cspi.tasks.partitioned.workers import Held, Workers

# Lines with a "value", and with "rows" and any other amounts in columns, such as one for each arm.
# It is a plain dictionary so that Dask can weigh it, and move it to disk when memory is short.
Tally = dict[str, NDArray[Any]]

_LANDMARKS_IN_A_RANGE = 300


def tally_of(values: Floats) -> Tally:
    return {"value": values, "rows": np.ones((len(values), 1), dtype=np.uint32)}


class OrderedValues:
    """Looks up ranks and values as the sorted array of all partitions' values would.

    Attributes:
        ranges: Each range's tally, ascending, with one line for each value.
    """

    def __init__(
        self,
        workers: Workers,
        job: Callable[..., Tally],
        *columns: Iterable[object],
        range_rows: int,
        cut_at: Sequence[float] = (),
    ) -> None:
        """`job` tallies a partition. Ranges have about `range_rows`, and end at `cut_at` too."""
        self._workers = workers
        held = workers.submit_each(job, *columns)
        sample = partial(_landmarks, max(1, range_rows // _LANDMARKS_IN_A_RANGE))
        landmarks = np.sort(np.concatenate(workers.run_each("partitions sampled", sample, held)))
        edges = landmarks[_LANDMARKS_IN_A_RANGE::_LANDMARKS_IN_A_RANGE]
        edges = np.unique(np.append(edges, cut_at))
        held = workers.submit_each(partial(_cut, edges), held)
        self.ranges: list[Held] = workers.submit_each(_merge, workers.regroup(held, len(edges) + 1))
        del held  # Workers keep a result for as long as anything here refers to it.
        rows, firsts = zip(*workers.run_each("ranges sorted", _describe, self.ranges), strict=True)
        self._starts, self._firsts = np.cumsum([0, *rows]), np.concatenate(firsts)

    def __len__(self) -> int:
        return int(self._starts[-1])

    def take(self, ranks: Ints, /) -> Floats:
        homes = np.searchsorted(self._starts, ranks, side="right") - 1
        used = np.unique(homes).tolist()
        found = self._workers.run_each(
            "ranges searched",
            _at_ranks,
            [self.ranges[home] for home in used],
            [ranks[homes == home] - self._starts[home] for home in used],
        )
        values = np.empty(len(ranks))
        values[np.argsort(homes, kind="stable")] = np.concatenate(found)
        return values

    def searchsorted(self, values: Floats, /, side: Literal["left", "right"]) -> Ints:
        job = partial(_rows_before, values, side)
        return np.asarray(np.sum(self._workers.run_each("ranges searched", job, self.ranges), 0))

    def default_cutoffs(self, treat_below: bool = False) -> Floats:
        """With `treat_below`, the values must be those of the negated score."""
        coarse = self._firsts if len(self._firsts) <= MOST_COARSE_VALUES else None
        return cutoffs_among(self, coarse, treat_below)

    def percentile(self, percent: float) -> float:
        """What `np.percentile` gives, from the two values that it lies between."""
        place = (len(self) - 1) * (percent / 100)
        return float(
            np.quantile(self.take(np.array([math.floor(place), math.ceil(place)])), place % 1)
        )


def changes(values: NDArray[Any]) -> Ints:
    """Where each stretch of equal values starts."""
    return np.flatnonzero(np.append(True, values[1:] != values[:-1])[: len(values)])


def _landmarks(step: int, tally: Tally) -> Floats:
    return tally["value"][::step].copy()


def _cut(edges: Floats, tally: Tally) -> list[Tally]:
    tally = _merge([tally])
    cuts = [0, *np.searchsorted(tally["value"], edges).tolist(), len(tally["value"])]
    return [{key: tally[key][a:b].copy() for key in tally} for a, b in pairwise(cuts)]


def _merge(pieces: Sequence[Tally]) -> Tally:
    lines = {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
    order = np.argsort(lines["value"], kind="stable")
    value = lines.pop("value")[order]
    firsts = changes(value)
    sums = {key: np.add.reduceat(v[order], firsts, dtype=v.dtype) for key, v in lines.items()}
    return {"value": value[firsts], **sums}


def _describe(tally: Tally) -> tuple[int, Floats]:
    return int(tally["rows"].sum(dtype=np.intp)), tally["value"][: MOST_COARSE_VALUES + 1].copy()


def _rows_up_to(tally: Tally) -> Ints:
    return np.append(0, np.cumsum(tally["rows"].sum(axis=1, dtype=np.intp)))


def _at_ranks(tally: Tally, ranks: Ints) -> Floats:
    return tally["value"][np.searchsorted(_rows_up_to(tally), ranks, side="right") - 1]


def _rows_before(values: Floats, side: Literal["left", "right"], tally: Tally) -> Ints:
    return _rows_up_to(tally)[np.searchsorted(tally["value"], values, side=side)]
