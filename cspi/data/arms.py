"""Telling the treated rows from the controls."""

import re
from collections import Counter
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from itertools import compress

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Floats, Ints
from cspi.cells.labels import MISSING_WORDS, as_text, distinct
from cspi.cells.numbers import TRUTH
from cspi.data.columns import Columns
from cspi.errors import InputError
from cspi.text import Label, did_you_mean, label_key, listing, lookalikes, quote, tidy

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
    """Each row's arm: 0 for the control, and from 1 up for the treated.

    Attributes:
        values: NaN for a row in no such arm; `missing` and `other` say why.
        names: Each arm as the data has it, the control first.
    """

    values: Floats
    missing: Bools
    other: Bools
    other_counts: dict[str, int] = field(default_factory=dict)
    problems: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    names: tuple[Label, ...] = (0, 1)


def parse_arms(
    values: pd.Series,
    subject: str,
    treated: object = None,
    control: object = None,
    repeats: Ints | Floats | None = None,
) -> Arms:
    """Find the arms, by their given labels or by labels that can mean only one thing.

    If `values` lists a column's labels, `repeats` says how many rows hold each.
    """
    if len(values) > _GLANCE and len(distinct(values.head(_GLANCE))[1]) > _GLANCE / 2:
        nowhere = np.zeros(len(values), dtype=bool)  # spares spelling out millions of doses
        problem = f"{subject} has thousands of different values. {_TWO_ARMS}"
        return Arms(np.full(len(values), np.nan), nowhere, nowhere, problems=(problem,))
    codes, labels = distinct(values)
    keys = [label_key(label) for label in labels]
    named = {label_key(label) for label in _given(treated, control).values()}
    present = np.array([key in named or key not in _NO_LABEL for key in keys] + [False])
    counts = np.bincount(codes + 1, repeats, len(keys) + 1)[1:]
    arms = _Labels(subject, compress(zip(keys, labels, counts, strict=True), present))
    missing = ~present[codes]
    try:
        meaning = arms.meaning(treated, control)
        arms.refuse_misspellings(meaning, named)
    except InputError as error:
        unknown = np.full(len(codes), np.nan)
        return Arms(unknown, missing, np.zeros_like(missing), problems=error.problems)
    coded = np.array([meaning.get(key, np.nan) for key in keys] + [np.nan])[codes]
    others = {arms.spelling[key]: n for key, n in arms.rows.items() if key not in meaning}
    count = max(2, 1 + int(max(meaning.values(), default=0)))
    names = tuple(_as_given(values, coded == arm, arm) for arm in range(count))
    return Arms(coded, missing, np.isnan(coded) & ~missing, others, (), tuple(meaning), names)


def _given(treated: object, control: object) -> dict[float, object]:
    labels = [control, *(treated if isinstance(treated, list | tuple) else [treated])]
    return {float(arm): label for arm, label in enumerate(labels) if label is not None}


def _as_given(values: pd.Series, rows: Bools, otherwise: int) -> Label:
    cell = values.iloc[int(rows.argmax())] if rows.any() else otherwise
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if isinstance(cell, int | float) else tidy(as_text(pd.Series([cell])).iloc[0])


def reversed_arms(columns: Columns, labels: Iterable[str]) -> list[str]:
    """A warning if, to judge by the column's name, its yes or 1 marks the controls."""
    if columns.treated is not None or columns.control is not None:
        return []
    name = " ".join(re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", columns.treatment)).lower()
    if not _NAMES_THE_CONTROLS.search(name) or _NAMES_THE_TREATED.search(name):
        return []
    if not {label_key(label) for label in labels} <= _YES_OR_NO.keys():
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
        given = _given(treated, control)
        if not given:
            if not self._speak_for_themselves():
                raise InputError(self._unclear())
            return {key: _FAMILIAR[key] for key in self.rows}
        found = {arm: self._find(label) for arm, label in given.items()}
        if unknown := [self._unknown(given[arm]) for arm, keys in found.items() if not keys]:
            raise InputError(*unknown)
        if unnamed := {0.0, 1.0} - found.keys():
            found[unnamed.pop()] = rest = self.rows.keys() - set().union(*found.values())
            if len(rest) > 1:
                raise InputError(self._unclear())
        meaning = {key: arm for arm, keys in found.items() for key in keys}
        for arm, keys in found.items():
            if any(meaning[key] != arm for key in keys):
                both = "treated and control both name" if arm == 0 else "treated names twice"
                raise InputError(f"{both} the arm {quote(given[arm])}.")
        return meaning

    def refuse_misspellings(self, reviewed: Container[str], named: Container[str]) -> None:
        """Refuse an arm's second spelling, whose rows would be dropped or taken for the control."""
        keys = sorted(self.rows, key=lambda key: (key not in named, key not in reviewed))
        problems = [
            f"{self.subject} has {self._sized(other)}, which looks like another spelling of "
            f"{self._sized(arm)}. Spell each arm in one way, or rename one if they are two arms."
            for arm, other in lookalikes(keys)
            if arm in reviewed and other not in named
        ]
        if problems:
            raise InputError(*problems[:_MOST_ARMS])

    def _speak_for_themselves(self) -> bool:
        """The labels "yes" and "1" spell one value, but "control" and "0" may be two arms."""
        keys = self.rows.keys()
        if keys <= _YES_OR_NO.keys():
            return True
        return keys <= _FAMILIAR.keys() and len({_FAMILIAR[key] for key in keys}) == len(keys)

    def _find(self, label: object) -> set[str]:
        key = label_key(label)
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
        sizes = [self._sized(key) for key, _ in self.rows.most_common()]
        return listing(sizes, most) or "no values"

    def _sized(self, key: str) -> str:
        return f"{quote(self.spelling[key])} (n = {self.rows[key]:,})"
