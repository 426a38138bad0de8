"""The default cutoffs: round numbers near the quantiles of a score."""

import math
from typing import Literal, Protocol

import numpy as np

from cspi.arrays import Floats, Ints
from cspi.policy.cutoffs import EVERYONE, NO_ONE

DEFAULT_BANDS = 50
MOST_COARSE_VALUES = DEFAULT_BANDS + 10


class Ordered(Protocol):
    """Scores in ascending order: an array, or something that answers for one too large to hold."""

    def __len__(self) -> int: ...

    def take(self, ranks: Ints, /) -> Floats: ...

    def searchsorted(self, values: Floats, /, side: Literal["left", "right"]) -> Ints: ...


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
