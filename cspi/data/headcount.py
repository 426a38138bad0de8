"""How many units each arm kept and lost, and what that says of the whole table."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from cspi.arrays import Bools, Floats, Ints
from cspi.data.facts import Facts
from cspi.data.faults import Fault
from cspi.data.origin import BlankShares, Loss, Origin
from cspi.text import counted, listing, quote

# Places in a count by arm.
_TREATED, _CONTROL, _NO_ARM = slice(1, -1), 0, -1
_ARMS: dict[str, slice | int] = {"treated": _TREATED, "control": _CONTROL}

_STRAY_SHARE = 0.1  # of the smaller arm's rows
_LEVEL_FOR_UNEQUAL_LOSS = 0.05


@dataclass(frozen=True, eq=False)
class Headcount(Facts):
    """Counts by arm: the control, each treated arm, and last the rows with no arm.

    Attributes:
        weighted: The kept units whose weight is not zero.
        dropped: The units that were dropped for a missing value.
        unobserved: Those that were dropped for a blank outcome or guardrail, or as `torn`.
        filled: For the outcome and each guardrail, by its subject in a sentence: the units whose
            blank was read as zero. `zeros` has those, of all arms, whose cell said zero.
        zeroed: The blank cells, of outcomes and guardrails, that were read as zero.
        torn: The units that were dropped because their rows differ in arm.
    """

    kept: Ints
    weighted: Ints
    dropped: Ints
    unobserved: Ints
    filled: Mapping[str, Ints] = field(default_factory=dict)
    zeros: Mapping[str, int] = field(default_factory=dict)
    zeroed: int = 0
    torn: int = 0

    @classmethod
    def of(cls, arm: NDArray[Any], weight: Floats | None, arms: int) -> Self:
        """`arm` holds an arm's number or NaN for each kept row. `arms` includes the control."""
        kept = _by_arm(arm, arms)
        weighted = kept if weight is None else _by_arm(arm[weight != 0], arms)
        none = np.zeros_like(kept)
        return cls(kept, weighted, dropped=none, unobserved=none)

    @property
    def treated(self) -> int:
        """The kept units of all treated arms."""
        return int(self.kept[_TREATED].sum())

    def faults(self, origin: Origin) -> Iterator[Fault]:
        """Judge a whole table, which needs both arms, each with some weight."""
        if not self.kept.any():
            yield Fault("none_left" if self.dropped.any() else "no_rows")
        if len(absent := [arm for arm, at in _ARMS.items() if not self.kept[at].any()]) == 1:
            yield Fault("one_arm", origin.subject("treatment"), detail=absent[0])
        weightless = [arm for arm, at in _ARMS.items() if not self.weighted[at].any()]
        if light := [arm for arm in weightless if arm not in absent]:
            yield Fault("no_weight", origin.subject("weight"), detail=" and ".join(light))

    def account(self, origin: Origin, other_arms: Mapping[str, int]) -> Origin:
        """Add to an origin which rows were dropped, and warnings if that may bias the gain."""
        blanks = dict(zip(origin.labels[1:], self._blank_shares(), strict=False))
        losses = [self._loss(*arm) for arm in _ARMS.items() if self.dropped.any()]
        warnings = [*self._stray_labels(other_arms), *self._unequal_losses(blanks)]
        return replace(
            origin,
            rows_dropped=int(self.dropped.sum()) + sum(other_arms.values()),
            warnings=(*warnings, *origin.warnings),
            notes=tuple(self._notes(other_arms, losses)),
            losses=tuple(losses),
            blanks=blanks,
            other_arms=other_arms,
        )

    def _notes(self, other_arms: Mapping[str, int], losses: list[Loss]) -> Iterator[str]:
        if other_arms:
            yield f"Dropped the rows of other arms: {_sizes(other_arms)}."
        if self.zeroed:
            yield f"Read {counted(self.zeroed, 'blank outcome or guardrail cell')} as zero."
        if self.torn:
            yield f"Dropped {counted(self.torn, 'unit')} whose rows differ in arm."
        if losses:
            rest = f", and {self.dropped[_NO_ARM]:,} with no arm" if self.dropped[_NO_ARM] else ""
            yield f"Dropped for missing values: {losses[0]} and {losses[1]}{rest}."

    def _stray_labels(self, other_arms: Mapping[str, int]) -> Iterator[str]:
        few = _STRAY_SHARE * min(self.kept[_CONTROL], self.treated)
        if stray := {label: rows for label, rows in other_arms.items() if 0 < rows < few}:
            yield (
                f"Some labels were dropped as other arms, but have few rows: {_sizes(stray)}. "
                "If they are misspellings of a reviewed arm, correct them."
            )

    def _unequal_losses(self, blanks: Mapping[Any, BlankShares]) -> Iterator[str]:
        for at, (label, shares) in enumerate(blanks.items(), start=1):
            if not shares.filled and shares.p_value < _LEVEL_FOR_UNEQUAL_LOSS:
                treated = self._loss("treated" if len(blanks) == 1 else quote(label), at)
                yield (
                    f"The arms lost different shares to missing values: {treated} against "
                    f"{self._loss('control', _CONTROL)}. If the treatment affects who goes "
                    "missing, the estimated gain is biased."
                )

    def _loss(self, name: str, at: slice | int) -> Loss:
        dropped = int(self.dropped[at].sum())
        return Loss(name, int(self.kept[at].sum()) + dropped, dropped)

    def _blank_shares(self) -> Iterator[BlankShares]:
        """Set each treated arm against the control. Pooled, one arm's loss could hide another's."""
        unsure = {
            name: each for name, each in self.filled.items() if each.any() and self.zeros[name]
        }
        if not (unsure or self.dropped.any()):
            return
        from scipy.stats import fisher_exact  # slow to import, and seldom needed

        units, blanks = self.kept + self.dropped, unsure or {"": self.dropped}
        treated_arms = range(1, len(units) - 1)
        for arm in treated_arms:
            pair, concerned = [_CONTROL, arm], [_CONTROL, arm, _NO_ARM]
            p_value, column = min(
                (fisher_exact(np.array([blank[pair], (units - blank)[pair]])).pvalue, name)
                for name, blank in blanks.items()
            )
            control, treated = (blanks[column] / np.maximum(units, 1))[pair].tolist()
            unobserved = self.unobserved[concerned].sum() / max(units[concerned].sum(), 1)
            p_value = min(p_value * len(treated_arms) * len(blanks), 1)
            yield BlankShares(column, treated, control, float(p_value), float(unobserved))


def count_by_arm(arm: Floats, arms: int, marked: Bools, size: NDArray[Any] | None = None) -> Ints:
    """Count the marked rows in a `Headcount`'s order. `size` is how many units each stands for."""
    place = np.nan_to_num(arm[marked], nan=arms).astype(np.intp)
    return np.bincount(place, None if size is None else size[marked], arms + 1).astype(np.intp)


def _by_arm(arm: NDArray[Any], arms: int) -> Ints:
    counts = [np.count_nonzero(arm == number) for number in range(arms)]
    return np.array([*counts, len(arm) - sum(counts)])


def _sizes(rows_by_label: Mapping[str, int]) -> str:
    return listing([f"{quote(label)} ({rows:,})" for label, rows in rows_by_label.items()])
