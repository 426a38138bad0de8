"""Whom a policy treats."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Bools, Floats, widened
from cspi.errors import InputError
from cspi.policy.cutoffs import cutoff_label
from cspi.text import fold


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Treat the units whose score is at or above a cutoff, or with `treat_below` at or below it.

    Attributes:
        score: The name of the score's column.
        cutoff: `math.inf` treats no one and `-math.inf` everyone, with `treat_below` too.

    Examples:
        >>> rule = Rule(score="risk", cutoff=0.5)
        >>> print(f"Treat {rule}.")
        Treat those with risk >= 0.5.
        >>> rule.treats([0.2, 0.5, 0.9]).tolist()
        [False, True, True]
    """

    score: str
    cutoff: float
    treat_below: bool = False

    @property
    def key(self) -> str:
        """A text that is equal for rules that treat alike, and the same in every version."""
        if math.isinf(self.cutoff):
            return cutoff_label(self.cutoff)
        sign = "<=" if self.treat_below else ">="
        return f"{fold(self.score)}{sign}{cutoff_label(self.cutoff + 0.0)}"

    @property
    def ranking(self) -> str:
        """Whom it treats first, in words that follow "treats"."""
        return f"{'low' if self.treat_below else 'high'} values of {self.score}"

    def ranks_like(self, other: "Rule") -> bool:
        return (fold(self.score), self.treat_below) == (fold(other.score), other.treat_below)

    def treats(self, score: ArrayLike) -> Bools:
        """Say which of these scores are treated. A missing one is refused."""
        scores = widened(score)
        if (unusable := np.flatnonzero(~np.isfinite(scores))).size:
            raise InputError(
                f"score is missing or infinite in {unusable.size} of {scores.size} rows, first at "
                f"position {unusable[0]}. Give those units a score, or decide them separately."
            )
        below = self.treat_below and math.isfinite(self.cutoff)
        return scores <= self.cutoff if below else scores >= self.cutoff

    def assign(self, units: pd.DataFrame) -> Bools:
        """Say which rows of a table are treated."""
        return self.treats(_scores(column_of(units, self.score)))

    def describe(self, *, typeset: bool = False) -> str:
        """Say who is treated, in words that follow "treat"."""
        if math.isinf(self.cutoff):
            return "no one" if self.cutoff > 0 else "everyone"
        sign = ("≥", "≤") if typeset else (">=", "<=")
        return f"those with {self.score} {sign[self.treat_below]} {cutoff_label(self.cutoff)}"

    def __str__(self) -> str:
        return self.describe()


def column_of(units: pd.DataFrame, name: str) -> pd.Series:
    if name not in units:
        raise InputError(f"The column {name!r} is missing.")
    return units[name]


def refuse_rows(marked: Bools, problem: str) -> None:
    if marked.any():
        raise InputError(
            f"{problem} in {marked.sum()} of {len(marked)} rows, first at position "
            f"{marked.argmax()}. No row was assigned: decide those units separately."
        )


def _scores(cells: pd.Series) -> Floats:
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiub":
        scores = widened(cells)
    elif getattr(cells.dtype, "numpy_dtype", None) == np.float32:
        scores = widened(cells.to_numpy(dtype=np.float32, na_value=np.nan))
    else:
        scores = np.array([_number(cell) for cell in cells], dtype=float)
    refuse_rows(~np.isfinite(scores), f"The score {cells.name!r} is missing or not a finite number")
    return scores


def _number(cell: object) -> float:
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return math.nan
