"""Who is treated while a rule is in service, and with what chance.

The registered model holds a copy of this file and of those that it imports. Units already have
their places under this hash: a change to it would move them between arms.
"""

import hashlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cspi.arrays import Floats, Ints
from cspi.errors import InputError
from cspi.policy.rule import Rule, column_of, refuse_rows
from cspi.text import Label

HALTED = "halted"

_SHORTENED = re.compile(r"[0-9][.,][0-9]+[eE]\+[0-9]+")  # A spreadsheet's 1.23457E+18.
_WHOLE_ID = re.compile(r"[0-9]+\.0")


class Answer(NamedTuple):
    """What one unit gets.

    Attributes:
        arm: Its label, as the experiment's data had it.
        propensity: The chance of any treatment.
        chances: The chance of each of the plan's `labels`.
        score: Its score under the newest rule, for the watch on drift. A halted plan reads none.
    """

    arm: Label
    treated: bool
    propensity: float
    group: str
    chances: tuple[float, ...]
    score: float | None


@dataclass(frozen=True, kw_only=True)
class ServingPlan:
    """A `share` of units follows the `new` rule and the rest the `old`. Both have the same arms.

    Independently of that, a `holdout` share follows neither, and gets each arm with equal chance.
    `unit` names the column of ids. A `halted` plan reads no column: its rule is to treat no one,
    or everyone, and it has no ramp and no holdout.

    Examples:
        >>> rule = Rule(score="risk", cutoff=0.5, arm="call", labels=("none", "mail", "call"))
        >>> plan = ServingPlan(name="rollout-1", unit="id", old=rule, new=rule, holdout=0.3)
        >>> plan.columns, plan.needs_ids
        (['risk'], True)
        >>> answer = plan.answer("customer-2", {"risk": 0.8})
        >>> answer.arm, answer.group, np.round(answer.chances, 2).tolist()
        ('call', 'production', [0.1, 0.1, 0.8])
    """

    name: str
    unit: str
    old: Rule
    new: Rule
    share: float = 0.0
    ramp_salt: str = ""
    holdout: float = 0.0
    holdout_salt: str = ""
    halted: bool = False

    @property
    def needs_ids(self) -> bool:
        return 0 < self.share < 1 or self.holdout > 0

    @property
    def labels(self) -> tuple[Label, ...]:
        """Every arm, the control first."""
        return self.new.labels

    @property
    def columns(self) -> list[str]:
        """The scores and covariates that it reads. With `needs_ids`, it reads `unit` too."""
        return [] if self.halted else list(dict.fromkeys(self.old.columns + self.new.columns))

    @property
    def is_plain(self) -> bool:
        """Whether it only has cutoffs on one column of numbers, for one treated arm."""
        return self.old.is_plain and self.new.is_plain and self.old.ranks_like(self.new)

    @property
    def can_rename_score(self) -> bool:
        """Whether it reads at most one column, a score, which `reading` can give another name."""
        return not (self.old.learnt or self.new.learnt or len(self.columns) > 1)

    @property
    def names_arms(self) -> bool:
        """Whether `assign` gives each row's `arm`."""
        return bool(self.new.among_several or self.old.learnt or self.new.learnt)

    @property
    def chance_columns(self) -> list[str]:
        """With several treated arms, the column in which `assign` gives each arm's chance."""
        return [f"propensity_{label}" for label in self.labels if self.new.among_several]

    def assign(self, units: pd.DataFrame) -> pd.DataFrame:
        """Give each row its `treatment` (0 or 1), `propensity`, `group` and this `plan`'s name.

        Then come its `arm`, if the plan `names_arms`, and the `chance_columns`.
        """
        old, new = self.arms_by_rule(units)
        ids = _ids(column_of(units, self.unit)) if self.needs_ids else []

        ramped = np.full(len(units), self.share == 1)
        if 0 < self.share < 1:
            ramped = places(ids, self.ramp_salt) < self.share
        place = places(ids, self.holdout_salt) if self.holdout else np.ones(len(units))
        held_out = place < self.holdout

        arm = np.where(held_out, self._drawn_arm(place), np.where(ramped, new, old))
        group = np.where(held_out, "holdout", np.where(ramped, "candidate", "production"))
        chances = self.chances(old, new)
        columns = {
            "treatment": (arm > 0).astype(int),
            "propensity": sum(chances[1:]),
            "group": HALTED if self.halted else group,
            "plan": self.name,
        }
        if self.names_arms:
            columns["arm"] = pd.Series(self.labels).take(arm).array
        columns |= zip(self.chance_columns, chances, strict=False)
        return pd.DataFrame(columns, index=units.index)

    def answer(self, unit_id: object, values: Mapping[str, Any]) -> Answer:
        """Give one unit what `assign` would, many times as fast. `values` holds its `columns`.

        Raises:
            InputError: A column is absent, or a value or a needed id cannot be used. A covariate
                may be None.
        """
        score: float | None = None
        if self.halted:
            old = new = self._halted_arm
        else:
            score, new = self.new.decide(values)
            old = new if self._has_one_rule else self.old.decide(values)[1]
        name = _id(unit_id) if self.needs_ids and unit_id is not None else ""
        if self.needs_ids and not name:
            raise InputError(f"The id {self.unit!r} is missing, or has lost digits as a float.")

        if self.holdout and (place := _place(name, self.holdout_salt)) < self.holdout:
            arm, group = self._drawn_arm(place), "holdout"
        elif self.share == 1 or (self.share and _place(name, self.ramp_salt) < self.share):
            arm, group = new, "candidate"
        else:
            arm, group = old, HALTED if self.halted else "production"
        propensity, chances = self._odds[old][new]
        return Answer(self.labels[arm], arm > 0, propensity, group, chances, score)

    def arms_by_rule(self, units: pd.DataFrame) -> tuple[Ints, Ints]:
        """Give each row's arm under the old rule and under the new, as positions in `labels`."""
        if self.halted:
            return (np.full(len(units), self._halted_arm),) * 2
        old = self.old.arm_numbers(units)
        return old, old if self._has_one_rule else self.new.arm_numbers(units)

    def chances(self, old: Ints, new: Ints) -> Floats:
        """Arms × rows: the chance of each arm, from the arms that the two rules give."""
        arm = np.arange(len(self.labels))[:, np.newaxis]
        mixed = np.where(new == arm, self.share, np.where(old == arm, 1 - self.share, 0))
        by_rules = np.where(old == new, old == arm, mixed)
        return np.asarray(self.holdout / len(self.labels) + (1 - self.holdout) * by_rules)

    def reading(self, score: str | None, unit: str | None) -> "ServingPlan":
        """The same plan, for a table that has other names for its columns. None keeps a name."""
        plan = replace(self, unit=unit or self.unit)
        if score is None:
            return plan
        if not self.can_rename_score:
            if score in self.columns:
                return plan
            raise InputError(
                f"The plan {self.name} reads {', '.join(map(repr, self.columns))}, so one name "
                "for the score cannot say which it replaces. Give the columns those names."
            )
        return replace(plan, old=replace(self.old, score=score), new=replace(self.new, score=score))

    def _drawn_arm(self, place: Any) -> Any:
        """Cut the holdout into equal parts, of which the control has the last."""
        arms = len(self.labels)
        return sum(place < self.holdout * part / arms for part in range(1, arms))

    @cached_property
    def _has_one_rule(self) -> bool:
        return self.old == self.new

    @cached_property
    def _halted_arm(self) -> int:
        return self.new.number_of(self.new.arm) if self.new.cutoff < 0 else 0

    @cached_property
    def _odds(self) -> list[list[tuple[float, tuple[float, ...]]]]:
        """By old arm and new arm: the propensity, and each arm's chance."""
        arms = np.arange(len(self.labels))
        tables = (self.chances(np.full(len(arms), old), arms) for old in arms)
        return [[(float(sum(own[1:])), tuple(own.tolist())) for own in each.T] for each in tables]


def places(ids: list[str], salt: str) -> Floats:
    return np.array([_place(unit, salt) for unit in ids], dtype=float)


def _place(unit: str, salt: str) -> float:
    """A fixed place in [0, 1) for an id: the first 53 bits of the SHA-256 of "salt:id"."""
    digest = hashlib.sha256(f"{salt}:{unit}".encode()).digest()
    return (int.from_bytes(digest[:8], "big") >> 11) / 2.0**53


def _ids(cells: pd.Series) -> list[str]:
    ids = [_id(cell) for cell in cells.to_numpy(dtype=None if cells.dtype.kind == "f" else object)]
    unusable = np.array([not unit for unit in ids], dtype=bool) | cells.isna().to_numpy()
    refuse_rows(unusable, f"The id {cells.name!r} is missing, or has lost digits as a float,")
    return ids


def _id(cell: object) -> str:
    """The same text for 12, 12.0, "12" and "12.0"; and none for an id that was rounded."""
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        if not np.spacing(abs(cell)) <= 1:  # type: ignore[call-overload]
            return ""
        return str(int(float(cell))) if float(cell).is_integer() else str(float(cell))
    text = str(cell).strip()
    if _SHORTENED.fullmatch(text):
        return ""
    return text[:-2] if _WHOLE_ID.fullmatch(text) else text
