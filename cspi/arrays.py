"""Array types, and the one source of randomness."""

import zlib
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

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
