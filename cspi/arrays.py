"""Array types, and the one source of randomness."""

import zlib
from functools import partial
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.intp]
ArmNumbers = NDArray[np.int8]  # 0 is the control.
Bools = NDArray[np.bool_]

_CELLS = 1 << 14
_MOST_PLACES_PER_KEY = 8
_Array = TypeVar("_Array", bound=NDArray[Any])


def stream(seed: int, purpose: str) -> np.random.Generator:
    """A generator of its own for each purpose, so that no stage shifts another's draws."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode())])


def read_only(values: _Array) -> _Array:
    """A view that cannot be written through. The caller's own array stays writable."""
    view = values.view()
    view.flags.writeable = False
    return view


def ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide, giving zero where the denominator is zero."""
    zeros = np.zeros(np.broadcast(numerator, denominator).shape)
    return np.divide(numerator, denominator, out=zeros, where=denominator != 0)


def widened(values: ArrayLike) -> Floats:
    """Convert to doubles, with a single-precision 0.7 read as 0.7 and not as 0.69999999.

    Otherwise all the rows tied at a round score would fall on the wrong side of that cutoff.
    """
    given = np.asarray(values)
    exact = given.astype(float, copy=False)
    if given.dtype != np.float32:
        return exact
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(exact))), 0, 22)
        six_digits = np.round(exact * scale) / scale
    return np.where(six_digits.astype(np.float32) == given, six_digits, exact)


def raised(values: Floats, power: int) -> Floats:
    """Raise the positive values to a power, and give zero for the others."""
    result = np.maximum(values, 0) if power else (values > 0).astype(float)
    for _ in range(power - 1):  # many times quicker than **
        result *= values
    return result


def edges_passed(edges: Floats, values: Floats) -> Ints:
    """Count the sorted edges at or below each value: `searchsorted`, several times as fast.

    The edges' range is cut into equal cells. Only values that share a cell with an edge are
    searched; for the others, the cell gives the answer.
    """
    finite = edges[np.isfinite(edges)]
    if len(values) < _CELLS or len(finite) < 2:
        return np.searchsorted(edges, values, side="right")

    cell = partial(equal_cells, low=finite[0], high=finite[-1], count=_CELLS)
    held = np.bincount(cell(finite), minlength=_CELLS)
    by_cell = np.where(held, -1, np.cumsum(held) + np.count_nonzero(edges == -np.inf))
    passed: Ints = by_cell.take(cell(values))
    unsure = np.flatnonzero(passed < 0)
    passed[unsure] = np.searchsorted(edges, values[unsure], side="right")
    return passed


def equal_cells(values: Floats, low: float, high: float, count: int) -> Ints:
    """Number values by which of `count` equal cells they lie in. The order of values is kept."""
    with np.errstate(over="ignore"):
        place = values - low
        place *= count / np.clip(high - low, 1e-100, 1e300)
    return np.clip(place, 0, count - 1, out=place).astype(np.intp)


def unique_with_inverse(keys: Ints) -> tuple[Ints, Ints]:
    """`np.unique` of numbers from zero up. Where they lie close, marking them beats a sort."""
    size = int(keys.max(initial=0)) + 1
    if size > _MOST_PLACES_PER_KEY * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.zeros(size, dtype=bool)
    present[keys] = True
    distinct, place = np.flatnonzero(present), np.empty(size, dtype=np.int32)
    place[distinct] = np.arange(len(distinct))
    return distinct, place[keys].astype(np.intp)
