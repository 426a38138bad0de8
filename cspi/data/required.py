"""The columns in which every row needs a value: all but the covariates and the unit id."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from cspi.arrays import Bools
from cspi.data import requirements
from cspi.data.arms import Arms
from cspi.data.columns import Columns
from cspi.data.labels import parse_groups, rounded_ids
from cspi.data.numbers import Numbers, holds_numbers, parse_numbers
from cspi.data.origin import origin_of
from cspi.text import quote

_REFUSE = 'Fill those cells, or drop such rows with the setting missing = "drop" (--missing drop).'
_ZERO = 'A cell that means zero, such as Excel\'s "-", must be written as 0.'


Use = tuple[str, str]  # a role and the column that fills it


class Required:
    """Each such column typed, with the cells that are missing or unreadable."""

    def __init__(self, cells: dict[str, pd.Series], columns: Columns, arms: Arms) -> None:
        self._cells, self._arms = cells, arms
        self._index = cells[columns.treatment].index
        self._numbers: dict[Use, Numbers] = {}
        self._absent: dict[Use, Bools] = {}
        self.typed: dict[Use, pd.Series] = {}
        # The cluster comes first, so that a column that is also the score ends up as numbers.
        for role, name in sorted(columns.uses(), key=lambda use: use[0] != "cluster"):
            column, use = cells[name], (role, name)
            if role == "treatment":
                self.typed[use], self._absent[use] = self._series(arms.values), arms.missing
            elif role == "cluster":
                self.typed[use] = parse_groups(column)
                self._absent[use] = self.typed[use].isna().to_numpy() & ~rounded_ids(column)
            elif role != "unit_id":
                if arms.other_counts and not holds_numbers(column):
                    column = column.mask(arms.other)  # dropped rows have no say in the spelling
                numbers = self._numbers[use] = parse_numbers(column)
                plain = column.dtype == np.float64
                self.typed[use] = column if plain else self._series(numbers.values)
                self._absent[use] = numbers.missing

    def incomplete(self) -> Bools:
        return np.asarray(np.logical_or.reduce(list(self._absent.values())) & ~self._arms.other)

    def problems(self, kept: Bools) -> Iterator[str]:
        origin = origin_of(self._index, {})
        for use, absent in self._absent.items():
            subject, cells = subject_of(use), self._cells[use[1]]
            yield from requirements.missing(subject, absent & kept, origin, _remedy(use[0], absent))
            if numbers := self._numbers.get(use):
                numbers = replace(numbers, unreadable=numbers.unreadable & kept)
                yield from requirements.readable(subject, cells, numbers, origin)
            elif use[0] == "cluster":
                yield from requirements.whole_ids(subject, rounded_ids(cells) & kept, origin)

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._index, copy=False)


def subject_of(use: Use) -> str:
    return f"The {use[0]} {quote(use[1])}"


def _remedy(role: str, absent: Bools) -> str:
    remedy = f"{_ZERO} {_REFUSE}" if role in ("outcome", "guardrail") else _REFUSE
    if absent.any() and not absent[1:-1].any():
        return f"{remedy} If it is a row of units or totals, remove it."
    return remedy
