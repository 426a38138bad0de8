"""Who is treated, and with what chance.

The registered model holds a copy of this file, so it imports nothing from cspi. Units already have
their places under this hash: a change to it would move them between arms.
"""

import hashlib
import math
import re
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

_SHORTENED = re.compile(r"[0-9][.,][0-9]+[eE]\+[0-9]+")  # A spreadsheet's 1.23457E+18.
_WHOLE = re.compile(r"[0-9]+\.0")


@dataclass(frozen=True, kw_only=True)
class ServingPlan:
    """A `share` of units follows the `new` cutoff and the rest the `old`.

    Independently of that, a `holdout` share follows neither, and is treated on the toss of a coin.
    `score` and `unit` name the columns to read.
    """

    name: str
    score: str
    unit: str
    treat_below: bool
    old: float
    new: float
    share: float = 0.0
    ramp_salt: str = ""
    holdout: float = 0.0
    holdout_salt: str = ""

    @property
    def needs_ids(self) -> bool:
        return 0 < self.share < 1 or self.holdout > 0

    def assign(self, units: pd.DataFrame) -> pd.DataFrame:
        """Each row's treatment, its chance of treatment, its group and this plan's name."""
        for column in (self.score, self.unit) if self.needs_ids else (self.score,):
            if column not in units:
                raise ValueError(f"The column {column!r} is missing.")
        score = _scores(units[self.score])
        ids = _ids(units[self.unit]) if self.needs_ids else []
        old, new = self._treats(score, self.old), self._treats(score, self.new)

        ramped = np.full(len(score), self.share == 1)
        if 0 < self.share < 1:
            ramped = places(ids, self.ramp_salt) < self.share
        place = places(ids, self.holdout_salt) if self.holdout else np.ones(len(score))
        held_out = place < self.holdout

        treated = np.where(held_out, place < self.holdout / 2, np.where(ramped, new, old))
        by_cutoffs = np.where(old == new, old, np.where(new, self.share, 1 - self.share))
        columns = {
            "treatment": treated.astype(int),
            "propensity": self.holdout / 2 + (1 - self.holdout) * by_cutoffs,
            "group": np.where(held_out, "holdout", np.where(ramped, "candidate", "production")),
            "plan": self.name,
        }
        return pd.DataFrame(columns, index=units.index)

    def _treats(self, score: NDArray[np.float64], cutoff: float) -> NDArray[np.bool_]:
        return score <= cutoff if self.treat_below and math.isfinite(cutoff) else score >= cutoff


def places(ids: list[str], salt: str) -> NDArray[np.float64]:
    """A fixed place in [0, 1) for each id: the first 53 bits of the SHA-256 of "salt:id"."""
    digests = b"".join(hashlib.sha256(f"{salt}:{unit}".encode()).digest()[:8] for unit in ids)
    return np.asarray((np.frombuffer(digests, ">u8") >> np.uint64(11)) / 2.0**53)


def widened(values: ArrayLike) -> NDArray[np.float64]:
    """Values as doubles, with a single-precision 0.7 read as 0.7 and not as 0.69999999.

    Otherwise all the rows tied at a round score would fall on the wrong side of that cutoff.
    Reviews read scores through this function too.
    """
    given = np.asarray(values)
    exact = given.astype(float, copy=False)
    if given.dtype != np.float32:
        return exact
    with np.errstate(all="ignore"):
        scale = 10.0 ** np.clip(5 - np.floor(np.log10(np.abs(exact))), 0, 22)
        six_digits = np.round(exact * scale) / scale
    return np.where(six_digits.astype(np.float32) == given, six_digits, exact)


def _scores(cells: pd.Series) -> NDArray[np.float64]:
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiub":
        scores = widened(cells)
    elif getattr(cells.dtype, "numpy_dtype", None) == np.float32:
        scores = widened(cells.to_numpy(dtype=np.float32, na_value=np.nan))
    else:
        scores = np.array([_number(cell) for cell in cells], dtype=float)
    _refuse(~np.isfinite(scores), f"The score {cells.name!r} is missing or not a finite number")
    return scores


def _number(cell: object) -> float:
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return math.nan


def _ids(cells: pd.Series) -> list[str]:
    ids = [_id(cell) for cell in cells.to_numpy(dtype=None if cells.dtype.kind == "f" else object)]
    unusable = np.array([not unit for unit in ids], dtype=bool) | cells.isna().to_numpy()
    _refuse(unusable, f"The id {cells.name!r} is missing, or has lost digits as a float,")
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


def _refuse(marked: NDArray[np.bool_], problem: str) -> None:
    if marked.any():
        raise ValueError(
            f"{problem} in {marked.sum()} of {len(marked)} rows, first at position "
            f"{marked.argmax()}. No row was assigned: decide those units separately."
        )
