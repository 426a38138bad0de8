"""Who is treated while a rule is in service, and with what chance.

The registered model holds a copy of this file and of those that it imports. Units already have
their places under this hash: a change to it would move them between arms.
"""

import hashlib
import re
from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np
import pandas as pd

from cspi.arrays import Floats
from cspi.policy.rule import Rule, column_of, refuse_rows

HALTED = "halted"

_SHORTENED = re.compile(r"[0-9][.,][0-9]+[eE]\+[0-9]+")  # A spreadsheet's 1.23457E+18.
_WHOLE = re.compile(r"[0-9]+\.0")


@dataclass(frozen=True, kw_only=True)
class ServingPlan:
    """A `share` of units follows the `new` rule and the rest the `old`.

    Independently of that, a `holdout` share follows neither, and is treated on the toss of a coin.
    `unit` names the column of ids. A `halted` plan reads no column: its rule is to treat no one,
    or everyone, and it has no ramp and no holdout.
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

    def assign(self, units: pd.DataFrame) -> pd.DataFrame:
        """Give each row its treatment, its chance of treatment, its group and this plan's name."""
        if self.halted:
            given = int(self.old.treats([0.0])[0])
            alike = {"treatment": given, "propensity": float(given), "group": HALTED}
            return pd.DataFrame(alike | {"plan": self.name}, index=units.index)
        old, new = self.old.arm_numbers(units), self.new.arm_numbers(units)
        ids = _ids(column_of(units, self.unit)) if self.needs_ids else []

        ramped = np.full(len(units), self.share == 1)
        if 0 < self.share < 1:
            ramped = places(ids, self.ramp_salt) < self.share
        place = places(ids, self.holdout_salt) if self.holdout else np.ones(len(units))
        held_out = place < self.holdout

        treated = np.where(held_out, place < self.holdout / 2, np.where(ramped, new, old))
        by_rules = np.where(old == new, old, np.where(new, self.share, 1 - self.share))
        columns = {
            "treatment": treated.astype(int),
            "propensity": self.holdout / 2 + (1 - self.holdout) * by_rules,
            "group": np.where(held_out, "holdout", np.where(ramped, "candidate", "production")),
            "plan": self.name,
        }
        return pd.DataFrame(columns, index=units.index)

    def reading(self, score: str, unit: str) -> "ServingPlan":
        """The same plan, for a table that has other names for its columns."""
        old, new = (replace(rule, score=score) for rule in (self.old, self.new))
        return replace(self, unit=unit, old=old, new=new)


def places(ids: list[str], salt: str) -> Floats:
    """A fixed place in [0, 1) for each id: the first 53 bits of the SHA-256 of "salt:id"."""
    digests = b"".join(hashlib.sha256(f"{salt}:{unit}".encode()).digest()[:8] for unit in ids)
    return np.asarray((np.frombuffer(digests, ">u8") >> np.uint64(11)) / 2.0**53)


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
    return text[:-2] if _WHOLE.fullmatch(text) else text
