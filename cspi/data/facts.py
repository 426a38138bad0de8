"""Facts that add up over the parts of a table, and the first of them: the rows in each arm."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cspi.arrays import Bools, Floats, Ints
from cspi.data.faults import Fault
from cspi.data.origin import BlankShares, Loss, Origin
from cspi.text import counted, listing, quote

_ARMS = {"treated": 1, "control": 0}
_STRAY_SHARE = 0.1  # of the smaller arm's rows
_LEVEL_FOR_UNEQUAL_LOSS = 0.05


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
        names = [each.name for each in fields(self)]
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in names})


@dataclass(frozen=True, eq=False)
class Headcount(Facts):
    """Counts of controls, treated rows and rows with no arm, in that order.

    Attributes:
        weighted: The kept rows whose weight is not zero.
        dropped: The rows that were dropped for a missing value.
        zeroed: The blank outcomes and guardrails that were read as zero.
        torn: The units that were dropped because their rows differ in arm.
        unobserved: Those, and the units that were dropped for a blank outcome or guardrail.
        filled: The units whose outcome was blank; `zeros` counts those whose outcome said zero.
    """

    kept: Ints
    weighted: Ints
    dropped: Ints
    zeroed: int = 0
    torn: int = 0
    unobserved: int = 0
    filled: Ints = field(default_factory=lambda: np.zeros(3, dtype=np.intp))
    zeros: int = 0

    @classmethod
    def of(cls, arm: NDArray[Any], weight: Floats | None) -> Self:
        """`arm` holds an arm's number or NaN for each kept row."""
        kept = _by_arm(arm)
        weighted = kept if weight is None else _by_arm(arm[weight != 0])
        return cls(kept, weighted, _by_arm(arm[:0]))

    def faults(self, origin: Origin) -> Iterator[Fault]:
        """Judge a whole table, which needs both arms, each with some weight."""
        if not self.kept.any():
            yield Fault("none_left" if self.dropped.any() else "no_rows")
        if len(absent := [arm for arm, at in _ARMS.items() if not self.kept[at]]) == 1:
            yield Fault("one_arm", origin.subject("treatment"), detail=absent[0])
        if light := [arm for arm, at in _ARMS.items() if self.kept[at] and not self.weighted[at]]:
            yield Fault("no_weight", origin.subject("weight"), detail=" and ".join(light))

    def account(self, origin: Origin, other_arms: Mapping[str, int]) -> Origin:
        """Add to an origin which rows were dropped, and a warning if the arms lost unequally."""
        notes, warnings = [], []
        losses: tuple[Loss, ...] = ()
        blanks = self._blank_shares()
        if other_arms:
            sizes = [f"{quote(label)} ({rows:,})" for label, rows in other_arms.items()]
            notes.append(f"Dropped the rows of other arms: {listing(sizes)}.")
            few = _STRAY_SHARE * self.kept[:2].min()
            if stray := [
                size for size, n in zip(sizes, other_arms.values(), strict=True) if 0 < n < few
            ]:
                warnings.append(
                    f"Some labels were dropped as other arms, but have few rows: {listing(stray)}. "
                    "If they are misspellings of a reviewed arm, correct them."
                )
        if self.zeroed:
            notes.append(f"Read {counted(self.zeroed, 'blank outcome or guardrail cell')} as zero.")
        if self.torn:
            notes.append(f"Dropped {counted(self.torn, 'unit')} whose rows differ in arm.")
        if self.dropped.any():
            treated, control = losses = tuple(
                Loss(arm, int(self.kept[at] + self.dropped[at]), int(self.dropped[at]))
                for arm, at in _ARMS.items()
            )
            rest = f", and {self.dropped[2]:,} with no arm" if self.dropped[2] else ""
            notes.append(f"Dropped for missing values: {treated} and {control}{rest}.")
            if blanks and blanks.p_value < _LEVEL_FOR_UNEQUAL_LOSS:
                warnings.append(
                    f"The arms lost different shares to missing values: {treated} against "
                    f"{control}. If the treatment affects who goes missing, the estimated gain "
                    "is biased."
                )
        return replace(
            origin,
            rows_dropped=int(self.dropped.sum()) + sum(other_arms.values()),
            warnings=(*warnings, *origin.warnings),
            notes=tuple(notes),
            losses=losses,
            blanks=blanks,
            other_arms=other_arms,
        )

    def _blank_shares(self) -> BlankShares | None:
        filled = bool(self.zeros and self.filled.any())
        if not (filled or self.dropped.any()):
            return None
        from scipy.stats import fisher_exact  # slow to import, and seldom needed

        units, blank = self.kept + self.dropped, self.filled if filled else self.dropped
        control, treated, _ = (blank / np.maximum(units, 1)).tolist()
        p_value = float(fisher_exact(np.array([blank[:2], (units - blank)[:2]])).pvalue)
        return BlankShares(filled, treated, control, p_value, self.unobserved / int(units.sum()))


def count_by_arm(arm: Floats, marked: Bools, size: NDArray[Any] | None = None) -> Ints:
    """Count the marked rows in a `Headcount`'s order. `size` is how many units each stands for."""
    column = np.where(np.isnan(arm[marked]), 2, arm[marked] > 0)
    return np.bincount(column, None if size is None else size[marked], 3).astype(np.intp)


def _by_arm(arm: NDArray[Any]) -> Ints:
    control, treated = np.count_nonzero(arm == 0), np.count_nonzero(arm >= 1)
    return np.array([control, treated, len(arm) - control - treated])
