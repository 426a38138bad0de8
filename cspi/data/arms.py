"""Telling the treated rows from the controls."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Floats, Ints
from cspi.data.columns import Columns
from cspi.data.labels import MISSING_WORDS, distinct
from cspi.data.numbers import TRUTH
from cspi.errors import InputError
from cspi.text import did_you_mean, fold, listing, quote, tidy

_YES_OR_NO = {**TRUTH, "1": 1.0, "0": 0.0}
_FAMILIAR = {
    **_YES_OR_NO,
    **dict.fromkeys(("treated", "treatment"), 1.0),
    **dict.fromkeys(("untreated", "control"), 0.0),
}
_NAMES_THE_CONTROLS = re.compile(
    r"\b(control|ctrl|hold ?out|held ?out|hold ?back|placebo|untreated|not treated)s?\b"
)
_NAMES_THE_TREATED = re.compile(r"\b(treat|treatment|test|vs|not?|non)\b(?! treated)")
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
    labels: tuple[str, ...] = ()


def parse_arms(
    values: pd.Series,
    subject: str,
    treated: object = None,
    control: object = None,
    repeats: Ints | None = None,
) -> Arms:
    """Find the two arms, by their given labels or by labels that can mean only one thing.

    If `values` lists a column's labels, `repeats` says how many rows hold each.
    """
    if len(values) > _GLANCE and len(distinct(values.head(_GLANCE))[1]) > _GLANCE / 2:
        nowhere = np.zeros(len(values), dtype=bool)  # spares spelling out millions of doses
        problem = f"{subject} has thousands of different values. {_TWO_ARMS}"
        return Arms(np.full(len(values), np.nan), nowhere, nowhere, problems=(problem,))
    codes, labels = distinct(values)
    keys = [_key(label) for label in labels]
    named = {_key(label) for label in (treated, control) if label is not None}
    present = np.array([key in named or key not in _NO_LABEL for key in keys] + [False])
    counts = np.bincount(codes + 1, repeats, len(keys) + 1)[1:]
    arms = _Labels(subject, compress(zip(keys, labels, counts, strict=True), present))
    missing = ~present[codes]
    try:
        meaning = arms.meaning(treated, control)
    except InputError as error:
        unknown = np.full(len(codes), np.nan)
        return Arms(unknown, missing, np.zeros_like(missing), problems=error.problems)
    coded = np.array([meaning.get(key, np.nan) for key in keys] + [np.nan])[codes]
    others = {arms.spelling[key]: n for key, n in arms.rows.items() if key not in meaning}
    return Arms(coded, missing, np.isnan(coded) & ~missing, others, labels=tuple(meaning))


def reversed_arms(columns: Columns, labels: Iterable[str]) -> list[str]:
    """A warning if, to judge by the column's name, its yes or 1 marks the controls."""
    if columns.treated is not None or columns.control is not None:
        return []
    name = " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", columns.treatment)).lower()
    if not _NAMES_THE_CONTROLS.search(name) or _NAMES_THE_TREATED.search(name):
        return []
    if not {_key(label) for label in labels} <= _YES_OR_NO.keys():
        return []
    return [
        f"The treatment {quote(columns.treatment)} is named as if it marked the controls, but 1, "
        "yes and true were read as treated. If they mark the controls, every gain has the wrong "
        "sign: set control = 1. If not, set treated = 1."
    ]


class _Labels:
    """The labels of a treatment column, with spellings of one label taken together."""

    def __init__(self, subject: str, counted: Iterable[tuple[str, str, int]]) -> None:
        self.subject = subject
        self.spelling: dict[str, str] = {}
        self.rows: Counter[str] = Counter()
        for key, label, rows in counted:
            self.spelling.setdefault(key, tidy(label))
            self.rows[key] += int(rows)

    def meaning(self, treated: object, control: object) -> dict[str, float]:
        given = {arm: label for arm, label in ((1.0, treated), (0.0, control)) if label is not None}
        if not given:
            if not self._speak_for_themselves():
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

    def _speak_for_themselves(self) -> bool:
        """The labels "yes" and "1" spell one value, but "control" and "0" may be two arms."""
        keys = self.rows.keys()
        if keys <= _YES_OR_NO.keys():
            return True
        return keys <= _FAMILIAR.keys() and len({_FAMILIAR[key] for key in keys}) == len(keys)

    def _find(self, label: object) -> set[str]:
        key = _key(label)
        if key in self.rows:
            return {key}
        if {key, *self.rows} <= _YES_OR_NO.keys():  # treated=1 on a boolean column
            return {other for other in self.rows if _YES_OR_NO[other] == _YES_OR_NO[key]}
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
            "the control, with the settings treated and control."
        )

    def _list(self, most: int = 8) -> str:
        sizes = [f"{quote(self.spelling[key])} (n = {n:,})" for key, n in self.rows.most_common()]
        return listing(sizes, most) or "no values"


def _key(label: object) -> str:
    """One key for " Control" and "control", and for 1, "1.0" and "1,0"."""
    key = fold(str(label))
    whole, _, fraction = key.replace(",", ".").partition(".")
    if whole.removeprefix("-").isdecimal() and fraction in ("", "0", "00", "0000", "000000"):
        return whole.lstrip("0") or "0"
    return key
