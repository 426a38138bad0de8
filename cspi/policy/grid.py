"""Candidate cutoffs, and the bins that they and the baseline cut the score into."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from cspi.arrays import Bools, Floats, Ints
from cspi.errors import InputError
from cspi.policy.cutoffs import EVERYONE, NO_ONE
from cspi.policy.serving import widened

DEFAULT_BANDS = 50
MOST_COARSE_VALUES = DEFAULT_BANDS + 10


class Ordered(Protocol):
    """Scores in ascending order: an array, or something that answers for one too large to hold."""

    def __len__(self) -> int: ...

    def take(self, ranks: Ints, /) -> Floats: ...

    def searchsorted(self, values: Floats, /, side: Literal["left", "right"]) -> Ints: ...


def treats(score: ArrayLike, cutoff: float, *, treat_below: bool = False) -> Bools:
    """Whom a cutoff treats. A score equal to the cutoff is treated; a missing one is refused."""
    scores = widened(score)
    unusable = np.flatnonzero(~np.isfinite(scores))
    if unusable.size:
        raise InputError(
            f"score is missing or infinite in {unusable.size} of {scores.size} rows, first at "
            f"position {unusable[0]}. Give those units a score, or decide them separately."
        )
    if treat_below and math.isfinite(cutoff):
        return scores <= cutoff
    return scores >= cutoff


def default_cutoffs(score: Floats, treat_below: bool = False) -> Floats:
    """Every value of a coarse score, or about 50 quantiles of a fine one, and both ends."""
    ordered = np.sort(-score if treat_below else score)
    is_new = np.concatenate([[True], ordered[1:] > ordered[:-1]])
    coarse = ordered[is_new] if is_new.sum() <= MOST_COARSE_VALUES else None
    return cutoffs_among(ordered, coarse, treat_below)


def cutoffs_among(ordered: Ordered, coarse: Floats | None, treat_below: bool) -> Floats:
    """`coarse` holds a coarse score's values. With `treat_below`, both are of the negated score."""
    inner = _quantiles(ordered) if coarse is None else coarse
    # Adding zero turns -0.0 into 0.0.
    return np.concatenate([[EVERYONE], (-inner if treat_below else inner) + 0.0, [NO_ONE]])


def _quantiles(ordered: Ordered) -> Floats:
    """Round numbers near the quantiles. A quantile inside a tie moves to just above the tie."""
    count = len(ordered)
    last_untreated = np.maximum(np.arange(1, DEFAULT_BANDS) * count // DEFAULT_BANDS - 1, 0)
    first_treated = ordered.searchsorted(ordered.take(last_untreated), side="right")
    # The top tie has nothing above it, so it gets a cutoff of its own.
    top = ordered.take(np.array([count - 1]))
    first_treated[first_treated == count] = ordered.searchsorted(top, side="left")
    slack = max(1, count // (5 * DEFAULT_BANDS))
    ranks = np.unique(first_treated)
    lows, highs = ordered.take(np.maximum(ranks - slack, 0)), ordered.take(ranks)
    return np.unique(list(map(_roundest, lows.tolist(), highs.tolist())))


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is above `low` and not above `high`."""
    magnitude = math.ceil(math.log10(max(abs(low), abs(high), 1e-290)))
    for decimals in range(-magnitude, 15 - magnitude):
        candidate = round(math.floor(high * 10.0**decimals) / 10.0**decimals, decimals)
        if low < candidate <= high:
            return float(candidate)
    return high


@dataclass(frozen=True, eq=False)
class Grid:
    """Cutoffs in the user's order, around a baseline.

    A cutoff moves the rows in the bins between it and the baseline, so anything summed over its
    moved rows is a cumulative sum of bins, taken outward from the baseline.
    """

    cutoffs: Floats
    baseline: float
    treat_below: bool = False

    def __len__(self) -> int:
        return len(self.cutoffs)

    @cached_property
    def _edges(self) -> Floats:
        return np.unique(self._oriented(np.append(self.cutoffs, self.baseline)))

    @cached_property
    def _positions(self) -> Ints:
        return np.searchsorted(self._edges, self._oriented(self.cutoffs))

    @cached_property
    def first_treated_bin(self) -> int:
        """The baseline treats this bin and all later ones."""
        return int(np.searchsorted(self._edges, self._oriented(np.array([self.baseline])))[0]) + 1

    @property
    def bin_count(self) -> int:
        return len(self._edges) + 1

    @cached_property
    def direction(self) -> Floats:
        """+1 where a cutoff treats more units than the baseline, -1 where fewer, else 0."""
        return np.asarray(np.sign(self.first_treated_bin - 1.0 - self._positions))

    @cached_property
    def preference(self) -> Ints:
        """Cutoffs in the order that settles ties: the ends, then the nearest to the baseline."""
        distance = np.abs(self._positions - (self.first_treated_bin - 1))
        return np.lexsort((distance, np.isfinite(self.cutoffs)))

    def bins(self, score: Floats) -> Ints:
        return np.searchsorted(self._edges, -score if self.treat_below else score, side="right")

    def outward(self, per_bin: Floats) -> Floats:
        """Turn sums by bin (the first axis) into sums over each cutoff's moved rows."""
        first = self.first_treated_bin
        added = np.cumsum(per_bin[1:first][::-1], axis=0)[::-1]
        removed = np.cumsum(per_bin[first:-1], axis=0)
        return np.concatenate([added, np.zeros_like(per_bin[:1]), removed])[self._positions]

    def best(self, values: Floats, among: Bools) -> int:
        """The position of the largest value among the marked cutoffs."""
        marked = self.preference[among[self.preference]]
        return int(marked[np.argmax(values[marked])])

    def _oriented(self, cutoffs: Floats) -> Floats:
        """Treating below a cutoff is treating above it on the negated score."""
        return np.where(np.isfinite(cutoffs), -cutoffs, cutoffs) if self.treat_below else cutoffs
