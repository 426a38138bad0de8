"""The sizes that a plan is asked about. NumPy is not imported, so a mistake is told at once."""

import itertools
from collections.abc import Iterable
from numbers import Real

from cspi.errors import InputError

_MOST_SIZES = 20
_LEAST_ROWS, _MOST_ROWS = 10, 10**12


def read_sizes(sizes: Iterable[float]) -> list[int]:
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise InputError(f"sizes is {sizes!r}; it must be a list, such as [20_000, 50_000].")
    listed = list(itertools.islice(sizes, _MOST_SIZES + 1))
    if not 0 < len(listed) <= _MOST_SIZES:
        raise InputError(f"sizes must hold from 1 to {_MOST_SIZES} numbers of rows.")
    if wrong := [size for size in listed if not _is_size(size)]:
        rule = f"a whole number of rows from {_LEAST_ROWS} to {_MOST_ROWS:,}"
        raise InputError(*(f"A size is {size!r}; it must be {rule}." for size in wrong))
    return [int(size) for size in listed]


def _is_size(size: object) -> bool:
    return isinstance(size, Real) and _LEAST_ROWS <= float(size) <= _MOST_ROWS and not size % 1
