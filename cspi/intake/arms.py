"""Telling the treated rows from the controls."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Floats
from cspi.errors import InputError
from cspi.intake.names import did_you_mean, fold, listing, quote, tidy
from cspi.intake.numbers import TRUTH
from cspi.intake.text import MISSING_WORDS, distinct

_FAMILIAR = {
    **TRUTH,
    **dict.fromkeys(("1", "treated", "treatment"), 1.0),
    **dict.fromkeys(("0", "untreated", "control"), 0.0),
}
# "None" and "-" are as likely to name the arm that got nothing as to mark a missing value.
_NO_LABEL = MISSING_WORDS - {"none", "-"}
_MOST_ARMS = 20
_GLANCE = 10_000
_TWO_ARMS = (
    "It must say which of two arms each row was in: a continuous treatment is not supported."
)


@dataclass(frozen=True, eq=False)
class Arms:
    """1 for treated and 0 for control. NaN for the rest, which `missing` and `other` tell apart."""

    values: Floats
    missing: Bools
    other: Bools
    other_counts: dict[str, int] = field(default_factory=dict)
    problems: tuple[str, ...] = ()


def parse_arms(
    values: pd.Series, subject: str, treated: object = None, control: object = None
) -> Arms:
    """Find the two arms, by their given labels or by labels that can mean only one thing."""
    if len(values) > _GLANCE and len(distinct(values.head(_GLANCE))[1]) > _GLANCE / 2:
        nowhere = np.zeros(len(values), dtype=bool)  # spares spelling out millions of doses
        problem = f"{subject} has thousands of different values. {_TWO_ARMS}"
        return Arms(np.full(len(values), np.nan), nowhere, nowhere, problems=(problem,))
    codes, labels = distinct(values)
    keys = [_key(label) for label in labels]
    named = {_key(label) for label in (treated, control) if label is not None}
    present = np.array([key in named or key not in _NO_LABEL for key in keys] + [False])
    counts = np.bincount(codes + 1, minlength=len(keys) + 1)[1:]
    arms = _Labels(subject)
    for key, label, count, is_label in zip(keys, labels, counts, present, strict=False):
        if is_label:
            arms.add(key, label, int(count))
    missing = ~present[codes]
    try:
        meaning = arms.meaning(treated, control)
    except InputError as error:
        unknown = np.full(len(codes), np.nan)
        return Arms(unknown, missing, np.zeros_like(missing), problems=error.problems)
    coded = np.array([meaning.get(key, np.nan) for key in keys] + [np.nan])[codes]
    others = {arms.spelling[key]: n for key, n in arms.rows.items() if key not in meaning}
    return Arms(coded, missing, np.isnan(coded) & ~missing, others)


class _Labels:
    """The labels of a treatment column, with spellings of one label taken together."""

    def __init__(self, subject: str) -> None:
        self.subject = subject
        self.spelling: dict[str, str] = {}
        self.rows: dict[str, int] = {}

    def add(self, key: str, label: str, rows: int) -> None:
        self.spelling.setdefault(key, tidy(label))
        self.rows[key] = self.rows.get(key, 0) + rows

    def meaning(self, treated: object, control: object) -> dict[str, float]:
        given = {arm: label for arm, label in ((1.0, treated), (0.0, control)) if label is not None}
        if not given:
            if not self.rows.keys() <= _FAMILIAR.keys():
                raise InputError(self._unclear())
            return {key: _FAMILIAR[key] for key in self.rows}
        found = {arm: self._find(label) for arm, label in given.items()}
        if unknown := [self._unknown(given[arm]) for arm, keys in found.items() if not keys]:
            raise InputError(*unknown)
        if len(found) == 1:
            ((arm, keys),) = found.items()
            found[1 - arm] = self.rows.keys() - keys
            if len(found[1 - arm]) > 1:
                raise InputError(self._unclear())
        if found[0] & found[1]:
            raise InputError(f"treated and control both name the arm {quote(treated)}.")
        return {key: arm for arm, keys in found.items() for key in keys}

    def _find(self, label: object) -> set[str]:
        key = _key(label)
        if key in self.rows:
            return {key}
        truth = {**TRUTH, "1": 1.0, "0": 0.0}
        if key in truth and self.rows.keys() <= truth.keys():  # treated=1 on a boolean column
            return {other for other in self.rows if truth[other] == truth[key]}
        return set()

    def _unknown(self, label: object) -> str:
        hint = did_you_mean(str(label), self.spelling.values())
        return f"{self.subject} has no arm {quote(label)}. It has {self._list()}. {hint}".strip()

    def _unclear(self) -> str:
        if len(self.rows) > _MOST_ARMS:
            return (
                f"{self.subject} has {len(self.rows):,} different values, such as "
                f"{self._list(3)}. {_TWO_ARMS}"
            )
        return (
            f"{self.subject} has the arms {self._list()}. Say which is the treatment and which "
            "the control, with the settings treated and control (--treated, --control)."
        )

    def _list(self, most: int = 8) -> str:
        largest = sorted(self.rows, key=lambda key: -self.rows[key])
        sizes = [f"{quote(self.spelling[key])} (n = {self.rows[key]:,})" for key in largest]
        return listing(sizes, most) or "no values"


def _key(label: object) -> str:
    """One key for " Control" and "control", and for 1, "1.0" and "1,0"."""
    key = fold(str(label))
    whole, _, fraction = key.replace(",", ".").partition(".")
    if whole.removeprefix("-").isdecimal() and fraction in ("", "0", "00", "0000", "000000"):
        return whole.lstrip("0") or "0"
    return key
