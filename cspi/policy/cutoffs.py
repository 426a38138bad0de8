"""Cutoffs as people write and read them.

Whether high or low scores are treated, `math.inf` stands for no one and `-math.inf` for everyone.
"""

import math
from collections.abc import Iterable

from cspi.errors import InputError

Cutoffs = Iterable[float | str] | None

MAX_CUTOFFS = 1_000
NO_ONE = math.inf
EVERYONE = -math.inf

_WORDS = {"none": NO_ONE, "all": EVERYONE}


def parse_cutoff(value: float | str, name: str = "cutoff") -> float:
    """Read a number, "none" or "all"."""
    if isinstance(value, str) and value.strip().lower() in _WORDS:
        return _WORDS[value.strip().lower()]
    try:
        number = float(value)
    except (TypeError, ValueError):
        number = math.nan
    if math.isnan(number) or isinstance(value, bool):
        raise InputError(
            f"{name} is {value!r}; it must be a number, 'none' (treat no one) "
            "or 'all' (treat everyone)."
        )
    return number


def read_cutoffs(cutoffs: Cutoffs) -> list[float] | None:
    if cutoffs is None:
        return None
    if isinstance(cutoffs, str) or not isinstance(cutoffs, Iterable):
        raise InputError(f"cutoffs is {cutoffs!r}; it must be a list, such as [30, 40, 'all'].")
    parsed: list[float] = []
    for cutoff in cutoffs:
        if len(parsed) == MAX_CUTOFFS:
            raise InputError(f"cutoffs holds more than the limit of {MAX_CUTOFFS:,}. Name fewer.")
        parsed.append(parse_cutoff(cutoff, "A cutoff"))
    if not parsed:
        raise InputError("cutoffs is empty. Name at least one, or leave it out to use quantiles.")
    return parsed


def stored_cutoff(cutoff: float) -> float | str:
    """The form for strict JSON, which has no infinity. `parse_cutoff` reads it back."""
    if math.isinf(cutoff):
        return "none" if cutoff > 0 else "all"
    return float(cutoff)


def cutoff_label(cutoff: float) -> str:
    """The shortest text that `parse_cutoff` reads back exactly."""
    return str(stored_cutoff(cutoff)).removesuffix(".0")
