"""Whom a policy treats, and with what."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Bools, Floats, Ints, widened
from cspi.cells.frames import Frame, as_table, plain_cells
from cspi.errors import InputError
from cspi.policy.cutoffs import DATES, Scale, cutoff_label
from cspi.policy.learnt import LearntScore
from cspi.policy.scales import on_scale, scale_of_any
from cspi.text import Label, Mark, fold, label_key, listing, quote


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Treat the units whose score is at or above a cutoff, or with `treat_below` at or below it.

    Attributes:
        score: The name of the score's column, or of the learnt score.
        cutoff: `math.inf` treats no one and `-math.inf` everyone, with `treat_below` too.
        arm: The label of the arm that treated units get. It is None if no one is treated, or if
            the learnt score chooses between arms.
        labels: Every arm of the experiment as its data names it, the control first.
        learnt: The model, if the score is one that cspi has learnt.
        scale: For a score of dates or ordered categories, how it is counted. `cutoff` is then a
            float that prints as the date or the category.

    Examples:
        >>> rule = Rule(score="risk", cutoff=0.5)
        >>> print(f"Treat {rule}.")
        Treat those with risk >= 0.5.
        >>> rule.treats([0.2, 0.5, 0.9]).tolist()
        [False, True, True]
    """

    score: str
    cutoff: float
    arm: Label | None = None
    treat_below: bool = False
    labels: tuple[Label, ...] = field(default=(0, 1), compare=False)
    learnt: LearntScore | None = field(default=None, compare=False)
    scale: Scale | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        is_named = isinstance(self.cutoff, Mark)
        if self.scale is None and is_named and math.isfinite(self.cutoff):
            with suppress(InputError):
                vars(self).update(cutoff=DATES.read(self.cutoff), scale=DATES)
        elif self.scale is not None:
            vars(self)["cutoff"] = (self.scale.read if is_named else self.scale.mark)(self.cutoff)

    @property
    def among_several(self) -> bool:
        """Whether there is more than one treated arm to give."""
        return len(self.labels) > 2

    @property
    def is_plain(self) -> bool:
        """Whether it is a cutoff on a column of numbers, for the only treated arm."""
        return bool(self.score) and not (self.among_several or self.learnt or self.scale)

    @property
    def key(self) -> str:
        """A text that is equal for rules that treat alike, and the same in every version."""
        if self.cutoff == math.inf:
            return "none"
        arm = f":{label_key(self.arm)}" if self.among_several and self.arm is not None else ""
        if math.isinf(self.cutoff) and (arm or not self.among_several):
            return f"all{arm}"
        sign = "<=" if self.treat_below else ">="
        is_named = isinstance(self.cutoff, Mark)
        at = fold(self.cutoff_text) if is_named else cutoff_label(self.cutoff + 0.0)
        return f"{fold(self.score)}{sign}{at}{arm}"

    @property
    def ranking(self) -> str:
        """Whom it treats first, in words that follow "treats"."""
        return f"{'low' if self.treat_below else 'high'} values of {self.score}"

    def ranks_like(self, other: "Rule") -> bool:
        return (fold(self.score), self.treat_below) == (fold(other.score), other.treat_below)

    def treats_like(self, other: "Rule") -> bool:
        """Whether both give each unit the same arm, though they may know of other arms."""
        if self.cutoff != other.cutoff or self.cutoff == math.inf:
            return self.cutoff == other.cutoff
        several = self.among_several or other.among_several
        if several and label_key(self.arm) != label_key(other.arm):
            return False
        return self.ranks_like(other) or not (self.needs_its_score or other.needs_its_score)

    @property
    def needs_its_score(self) -> bool:
        """Whether the score makes a difference to what any unit gets."""
        picks_arms = self.learnt is not None and len(self.learnt.arms) > 1
        return math.isfinite(self.cutoff) or (picks_arms and self.cutoff < 0)

    def among(self, labels: tuple[Label, ...], unnamed: Label | None = None) -> "Rule | None":
        """The same rule in an experiment with these arms, or None if that lacks one that it gives.

        `unnamed` is the arm of a rule that knows its only treatment by no name, or as a log's 1.
        """
        if not self.among_several and len(labels) == 2:
            return self
        if self.cutoff == math.inf:
            score = "" if self.learnt else self.score
            return replace(self, score=score, arm=None, labels=labels, learnt=None)
        known = {label_key(label): label for label in labels[1:]}
        if self.learnt:
            has_all = all(label_key(arm) in known for arm in self.learnt.arms)
            return replace(self, arm=None, labels=labels) if has_all else None
        nameless = not self.among_several and self.arm in (None, 1)
        arm = known.get(label_key(self.arm), unnamed if nameless else None)
        return None if arm is None else replace(self, arm=arm, labels=labels)

    def scale_for(self, cells: pd.Series) -> Scale | None:
        """How to read these scores. "No one" or "everyone" may predate any sight of the score."""
        return self.scale if self.scale or self.needs_its_score else scale_of_any(cells)

    def treats(self, score: ArrayLike) -> Bools:
        """Say which of these scores are treated. A missing one is refused."""
        if self.scale and (cells := pd.Series(score)).dtype.kind != "f":
            score = _scores(cells.rename(self.score), self.scale)
        scores = widened(score)
        if (unusable := np.flatnonzero(~np.isfinite(scores))).size:
            raise InputError(
                f"score is missing or infinite in {unusable.size} of {scores.size} rows, first at "
                f"position {unusable[0]}. Give those units a score, or decide them separately."
            )
        treated: Bools = self._reached_by(scores)
        return treated

    def _reached_by(self, score: Any) -> Any:
        below = self.treat_below and math.isfinite(self.cutoff)
        return score <= self.cutoff if below else score >= self.cutoff

    def assign(self, units: Frame) -> pd.Series:
        """Give each row of a table its arm, labelled as in the experiment's data."""
        units = as_table(units, lambda header: self.columns, ids=())
        return pd.Series(self.labels).take(self.arm_numbers(units)).set_axis(units.index)

    def arm_numbers(self, units: pd.DataFrame) -> Ints:
        """Give each row its arm as a position in `labels`, which is 0 for the control."""
        score, arm = self.rank(units)
        return np.asarray(self.treats(score) * arm, dtype=np.intp)

    def rank(self, units: pd.DataFrame) -> tuple[Floats, Ints | int]:
        """Give each row's score, and the number of the arm that it gets if it is treated."""
        if self.learnt is None:
            if not self.score:
                return np.zeros(len(units)), self.number_of(self.arm)
            cells = column_of(units, self.score)
            return _scores(cells, self.scale_for(cells)), self.number_of(self.arm)
        score, best = self.learnt.evaluate(units)
        return score, np.array([self.number_of(arm) for arm in self.learnt.arms])[best]

    def decide(self, unit: Mapping[str, Any]) -> tuple[float, int]:
        """Give one unit's score and its arm's number. Plain values take no pandas."""
        if self.learnt:
            score, best = self.learnt.evaluate_one(unit)
            arm = self.number_of(self.learnt.arms[best])
        else:
            score = _score_of(unit, self) if self.score else 0.0
            arm = self.number_of(self.arm)
        return score, arm * self._reached_by(score)

    def number_of(self, arm: Label | None) -> int:
        """Find a treated arm in `labels`. Where there is only one, it goes by any name."""
        if arm is None or not self.among_several:
            return 1
        if label_key(arm) not in (keys := [label_key(label) for label in self.labels[1:]]):
            known = listing([quote(label) for label in self.labels[1:]])
            raise InputError(f"There is no treated arm {quote(arm)}. They are {known}.")
        return 1 + keys.index(label_key(arm))

    @property
    def columns(self) -> list[str]:
        """The columns that it reads."""
        return self.learnt.columns if self.learnt else [self.score] * bool(self.score)

    @property
    def cutoff_text(self) -> str:
        """The cutoff alone, as people read it. Tables, plots and sentences all use this."""
        return cutoff_label(self.cutoff)

    def describe(self, *, typeset: bool = False, brief: bool = False) -> str:
        """Say who is treated, in words that follow "treat", or with `brief` for a table's cell."""
        if self.cutoff == math.inf:
            return "no one"
        sign = (("≥", "≤") if typeset else (">=", "<="))[self.treat_below]
        who = f"{'' if brief else 'those with '}{self.score} {sign} {self.cutoff_text}"
        who = "everyone" if math.isinf(self.cutoff) else who
        if not self.among_several:
            return who
        if brief:
            return f"{who} ({'best arm' if self.arm is None else self.arm})"
        arm = f"arm {quote(self.arm)}" if self.arm is not None else "each with their best arm"
        return f"{who} ({arm})"

    def __str__(self) -> str:
        return self.describe()


def column_of(units: pd.DataFrame, name: str) -> pd.Series:
    if name not in units:
        raise InputError(f"The column {name!r} is missing.")
    return plain_cells(units[name], is_id=True)


def refuse_rows(marked: Bools, problem: str) -> None:
    if marked.any():
        raise InputError(
            f"{problem} in {marked.sum()} of {len(marked)} rows, first at position "
            f"{marked.argmax()}. No row was assigned: decide those units separately."
        )


def _scores(cells: pd.Series, scale: Scale | None) -> Floats:
    if scale is not None:
        scores = on_scale(cells, scale).values
        refuse_rows(np.isnan(scores), f"The score {cells.name!r} is missing or not {scale.kind}")
        return scores
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiub":
        scores = widened(cells)
    elif getattr(cells.dtype, "numpy_dtype", None) == np.float32:
        scores = widened(cells.to_numpy(dtype=np.float32, na_value=np.nan))
    else:
        scores = np.array([_number(cell) for cell in cells], dtype=float)
    refuse_rows(~np.isfinite(scores), f"The score {cells.name!r} is missing or not a finite number")
    return scores


def _score_of(unit: Mapping[str, Any], rule: Rule) -> float:
    name, scale = rule.score, rule.scale
    if name not in unit:
        raise InputError(f"The column {name!r} is missing.")
    cell = unit[name]
    if scale is None and type(cell) in (float, int) and math.isfinite(score := _number(cell)):
        return score
    if scale and type(cell) is str and (key := label_key(cell)) in scale.positions:
        return float(scale.positions[key])
    try:
        cells = plain_cells(pd.Series([cell], name=name))
        return float(_scores(cells, rule.scale_for(cells))[0])
    except (InputError, OverflowError):
        kind = scale.kind if scale else "a finite number"
        raise InputError(f"The score {name!r} is missing or not {kind}.") from None


def _number(cell: object) -> float:
    try:
        return float(cell)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        return math.nan
