"""Cutoffs as people write and read them.

Whether high or low scores are treated, `math.inf` stands for no one and `-math.inf` for everyone.
On a score of dates or ordered categories, a cutoff is a `Mark` on a `Scale`.
"""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from functools import cached_property

from cspi.errors import InputError
from cspi.text import Mark, label_key, listing, quote, tidy

Cutoffs = Iterable[float | str | date] | None

MAX_CUTOFFS = 1_000
NO_ONE = math.inf
EVERYONE = -math.inf

_WORDS = {"none": NO_ONE, "all": EVERYONE}
MILLISECONDS_IN_A_DAY = 86_400_000
_FIRST_DAY = datetime(1899, 12, 30, tzinfo=UTC)  # As for all dates that cspi reads.


@dataclass(frozen=True)
class Scale:
    """How a score that is no number is counted: by its `levels` from the lowest, or else in days.

    Examples:
        >>> tiers = Scale(("bronze", "silver", "gold"))
        >>> float(tiers.read("Silver")), str(tiers.mark(2.0))
        (1.0, 'gold')
    """

    levels: tuple[str, ...] = ()

    @cached_property
    def positions(self) -> dict[str, int]:
        """Each level's position, by its `label_key`."""
        return {label_key(level): at for at, level in enumerate(self.levels)}

    @property
    def kind(self) -> str:
        """What a value must be."""
        levels = listing([quote(level) for level in self.levels])
        return f"one of the levels {levels}" if levels else "a date such as 2024-01-31"

    def mark(self, place: float) -> float:
        """Give a place on the scale its name."""
        if not math.isfinite(place):
            return place
        if self.levels:
            level = self.levels[int(place)]
            # In quotes, a level called none cannot be taken for treating no one.
            return Mark(place, f'"{level}"' if level.lower() in _WORDS else level)
        try:
            moment = _FIRST_DAY + timedelta(milliseconds=round(place * MILLISECONDS_IN_A_DAY))
        except OverflowError:
            return place
        text = moment.isoformat(timespec="milliseconds").removesuffix("+00:00")
        return Mark(place, text.removesuffix(".000").removesuffix("T00:00:00"))

    def read(self, cutoff: float | str | date, name: str = "The cutoff") -> float:
        """Find a cutoff by its name. A number is no date, and only names a level spelled so."""
        cutoff = read_cutoff(cutoff, name)
        if math.isinf(cutoff):
            return cutoff
        text = cutoff_label(cutoff)
        if self.levels:
            for key in (label_key(text), label_key(text.strip('"'))):
                if key in self.positions:
                    return self.mark(float(self.positions[key]))
        elif (moment := _as_date(text)) is not None:
            return moment
        raise InputError(
            f"{name} is {quote(text)}; on this score it must be {self.kind}; or none or all."
        )

    def orders_like(self, other: "Scale") -> bool:
        """Whether the levels that both have are in the same order."""
        shared = [other.positions[key] for key in self.positions if key in other.positions]
        return shared == sorted(shared)


DATES = Scale()


def marked(place: float, scale: Scale | None) -> float:
    """A score's value with its name, if the score has a scale."""
    return place if scale is None else scale.mark(place)


def placed(cutoff: float, scale: Scale | None, name: str) -> float:
    """A cutoff as it was asked for, on the scale that its score turned out to have."""
    if scale is not None:
        return scale.read(cutoff, name)
    return parse_cutoff(str(cutoff), name) if isinstance(cutoff, Mark) else cutoff


def read_cutoff(value: float | str | date, name: str = "cutoff") -> float:
    """Read what `parse_cutoff` does, a date, or a label, whose place is NaN until `placed`."""
    if isinstance(value, Mark):
        return value
    if (moment := _as_date(value)) is not None:
        return moment
    with suppress(InputError):
        return parse_cutoff(value, name)  # type: ignore[arg-type]
    if isinstance(value, str) and tidy(value).lower() not in ("", "nan"):
        return Mark(math.nan, tidy(value))
    return parse_cutoff(value, name)  # type: ignore[arg-type]


def _as_date(value: object) -> float | None:
    if not re.match(r"\d{4}-\d\d-\d\d", text := str(value).strip()):
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    elapsed = moment.replace(tzinfo=moment.tzinfo or UTC) - _FIRST_DAY
    return DATES.mark(round(elapsed / timedelta(milliseconds=1)) / MILLISECONDS_IN_A_DAY)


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
            "or 'all' (treat everyone). A date needs a score of dates, and a label the "
            "setting levels."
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
        parsed.append(read_cutoff(cutoff, "A cutoff"))
    if not parsed:
        raise InputError("cutoffs is empty. Name at least one, or leave it out to use quantiles.")
    return parsed


def stored_cutoff(cutoff: float) -> float | str:
    """The form for strict JSON, which has no infinity. `read_cutoff` reads it back."""
    if isinstance(cutoff, Mark):
        return str(cutoff)
    if math.isinf(cutoff):
        return "none" if cutoff > 0 else "all"
    return float(cutoff)


def cutoff_label(cutoff: float) -> str:
    """The shortest text that `read_cutoff` reads back exactly."""
    text = str(stored_cutoff(cutoff))
    return text if isinstance(cutoff, Mark) else text.removesuffix(".0")
