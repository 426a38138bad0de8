"""Where an experiment's rows came from, and which were left behind."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Ints
from cspi.text import quote

_ROWS_SHOWN = 5


@dataclass(frozen=True)
class Loss:
    """How many of one arm's rows were dropped for a missing value."""

    arm: str
    rows: int
    dropped: int

    def __str__(self) -> str:
        share = self.dropped / max(self.rows, 1)
        return f"{self.dropped:,} of {self.rows:,} {self.arm} rows ({share:.1%})"


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the arrays came from, so that messages can speak of the user's columns and rows."""

    columns: Mapping[str, str] = field(default_factory=dict)
    row_numbers: Ints | None = None
    rows_dropped: int = 0
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()  # which rows were dropped, and why
    losses: tuple[Loss, ...] = ()  # treated, then control; empty when nothing was missing
    other_arms: Mapping[str, int] = field(default_factory=dict)
    files: pd.Categorical | None = None  # each row's file, when several were stacked
    unit_ids: pd.Series | None = None

    def name(self, role: str) -> str:
        """The user's name for "score", "treatment", "outcome", "weight" and so on."""
        return self.columns.get(role, role)

    def subject(self, role: str) -> str:
        """The start of a sentence about a role: 'The outcome "spend"'."""
        return f"The {role} {quote(self.columns[role])}" if role in self.columns else f"The {role}"

    def locate(self, marked: Bools) -> str:
        """The marked rows as the user would look for them: "2 rows (17, 40)"."""
        positions = np.flatnonzero(marked)
        places = [self._place(int(position)) for position in positions[:_ROWS_SHOWN]]
        if len(positions) == 1:
            return f"1 row (row {places[0]})"
        more = ", ..." if len(positions) > _ROWS_SHOWN else ""
        return f"{len(positions):,} rows (rows {', '.join(places)}{more})"

    def _place(self, position: int) -> str:
        number = position if self.row_numbers is None else self.row_numbers[position]
        return str(number) if self.files is None else f"{number} of {self.files[position]}"


def origin_of(index: pd.Index, columns: Mapping[str, str]) -> Origin:
    """From row numbers, or from the (file, row number) pairs of stacked files."""
    if not isinstance(index, pd.MultiIndex):
        return Origin(columns, index.to_numpy())
    files = pd.Categorical.from_codes(index.codes[0], categories=index.levels[0])
    return Origin(columns, index.get_level_values(1).to_numpy(), files=files)
