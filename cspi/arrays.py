"""Array types, and the one source of randomness."""

import zlib
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]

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
