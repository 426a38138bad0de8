"""Summaries that add up over the parts of a table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self


def total(parts: Sequence[Any]) -> Any:
    """Add things up: tuples item by item, and mappings by the keys that any of them has."""
    first = parts[0]
    if isinstance(first, tuple):
        return tuple(map(total, zip(*parts, strict=True)))
    if isinstance(first, Mapping):
        keys = dict.fromkeys(key for part in parts for key in part)
        return {key: total([part[key] for part in parts if key in part]) for key in keys}
    return sum(parts[1:], start=first)


@dataclass(frozen=True, eq=False)
class Facts:
    """A summary of some rows. Those of two parts add, field by field, to that of both."""

    def __add__(self, other: Self) -> Self:
        return replace(self, **total([vars(self), vars(other)]))
