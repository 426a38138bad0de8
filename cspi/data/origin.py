"""Where an experiment's rows came from, and which were left behind."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Ints
from cspi.policy.cutoffs import Scale, marked
from cspi.text import Label, counted, quote

_ROWS_SHOWN = 5


@dataclass(frozen=True)
class MarkedRows:
    """Some rows of the user's table: how many, where the first few are, and one of their cells."""

    count: int = 0
    first: tuple[str, ...] = ()
    example: str | None = None

    def __add__(self, other: "MarkedRows") -> "MarkedRows":
        first = (*self.first, *other.first)[:_ROWS_SHOWN]
        return MarkedRows(self.count + other.count, first, self.example or other.example)

    def __str__(self) -> str:
        return counted(self.count, "row") + self.places

    @property
    def places(self) -> str:
        """To follow their count: " (rows 17, 40)"."""
        more = ", ..." if self.count > len(self.first) else ""
        listed = f" ({'row' if self.count == 1 else 'rows'} {', '.join(self.first)}{more})"
        return listed if self.first else ""


@dataclass(frozen=True)
class Loss:
    """How many of one arm's rows were dropped for a missing value."""

    arm: str
    rows: int
    dropped: int

    def __str__(self) -> str:
        share = self.dropped / max(self.rows, 1)
        return f"{self.dropped:,} of {self.rows:,} {self.arm} rows ({share:.1%})"


@dataclass(frozen=True)
class BlankShares:
    """The shares of units that were dropped for a blank, or filled in a column that has zeros.

    Attributes:
        filled: That column, as a sentence's subject, or "". Of several, the most unequal one.
        p_value: That of the difference between the `treated` and the `control` share, times the
            number of treated arms and of such columns.
        unobserved: The share that was dropped for a blank outcome or guardrail, or a changed arm.
    """

    filled: str
    treated: float
    control: float
    p_value: float
    unobserved: float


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
    labels: tuple[Label, ...] = (0, 1)  # each arm as the data has it, the control first
    cap: float | None = None  # where the outcome was clipped
    scales: Mapping[str, Scale] = field(default_factory=dict)  # of dates, and of ordered scores
    blanks: Mapping[Label, BlankShares] = field(default_factory=dict)  # by treated arm
    combine: str | None = None
    rows_combined: Ints | None = None  # how many of the table's rows each unit had
    repeats: Ints | None = None  # for a list of a column's labels: how many rows hold each

    def name(self, role: str) -> str:
        """The user's name for "score", "treatment", "outcome", "weight" and so on."""
        return self.columns.get(role, role)

    @property
    def outcome_name(self) -> str:
        """What a gain is a gain in."""
        return self.name("outcome") + ("" if self.cap is None else f" capped at {self.cap:,.6g}")

    @property
    def orders(self) -> dict[str, tuple[str, ...]]:
        """The levels of each score of ordered categories."""
        return {name: scale.levels for name, scale in self.scales.items() if scale.levels}

    def shown(self, value: float, column: str | None = None) -> float:
        """A value of a column, by default the score, that prints as its date or category."""
        return marked(value, self.scales.get(column or self.name("score")))

    def subject(self, role: str) -> str:
        """The start of a sentence about a role: 'The outcome "spend"'."""
        return subject_of(role, self.columns.get(role))

    def find(self, rows: Bools | Ints, cells: Any = None) -> MarkedRows:
        """Count and place rows, given by mask or position. With `cells`, quote the first's."""
        positions: Any = np.flatnonzero(rows) if rows.dtype == bool else np.sort(rows)
        example = None
        if cells is not None and len(positions):
            example = quote(pd.Series(cells).iloc[positions[0]])
        if self.repeats is not None:
            return MarkedRows(int(self.repeats[positions].sum()), (), example)
        return MarkedRows(len(positions), tuple(map(self._place, positions[:_ROWS_SHOWN])), example)

    def locate(self, marked: Bools) -> str:
        """The marked rows as the user would look for them: "2 rows (rows 17, 40)"."""
        return str(self.find(marked))

    def _place(self, position: int) -> str:
        number = position if self.row_numbers is None else self.row_numbers[position]
        return str(number) if self.files is None else f"{number} of {self.files[position]}"


def subject_of(role: str, column: object = None) -> str:
    return f"The {role.replace('_', ' ')}" + ("" if column is None else f" {quote(column)}")


def origin_of(index: pd.Index, columns: Mapping[str, str]) -> Origin:
    """An origin from row numbers, or from the (file, row number) pairs of stacked files."""
    if not isinstance(index, pd.MultiIndex):
        return Origin(columns, index.to_numpy())
    files = pd.Categorical.from_codes(index.codes[0], categories=index.levels[0])
    return Origin(columns, index.get_level_values(1).to_numpy(), files=files)
