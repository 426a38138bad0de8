"""From a table as it was read to the typed rows of an experiment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Bools
from cspi.errors import InputError
from cspi.experiment import Experiment
from cspi.intake import rules
from cspi.intake.arms import Arms, parse_arms
from cspi.intake.columns import Columns
from cspi.intake.covariates import parse_covariate
from cspi.intake.losses import with_losses
from cspi.intake.names import quote
from cspi.intake.numbers import parse_numbers
from cspi.intake.origin import Origin, origin_of
from cspi.intake.text import parse_ids, rounded_ids

_REFUSE = 'Fill those cells, or drop such rows with the setting missing = "drop" (--missing drop).'


@dataclass(frozen=True, eq=False)
class Parsed:
    """The rows that remain, typed and indexed by row number, with all that is wrong in them."""

    frame: pd.DataFrame
    columns: Columns
    problems: tuple[str, ...]
    origin: Origin
    _arguments: Mapping[str, Any] = field(repr=False)

    def experiment(self) -> Experiment:
        if self.problems:
            raise InputError(*self.problems)
        return Experiment(**self._arguments, origin=self.origin)


def parse(
    frame: pd.DataFrame, columns: Columns, row_numbers: ArrayLike | pd.Index | None = None
) -> Parsed:
    """Type a table's columns by role. Wrong names raise; wrong values go into `problems`.

    Without row numbers, rows are counted from zero, as by `iloc`.
    """
    header = [str(name) for name in frame.columns]
    columns = columns.resolve(header)
    table = frame.set_axis(header, axis="columns").set_axis(_index(row_numbers, len(frame)))
    cells = {name: table[name] for name in columns.needed}

    subject = Origin(columns.roles).subject("treatment")
    arms = parse_arms(cells[columns.treatment], subject, columns.treated, columns.control)
    required = _Required(cells, columns, arms)
    incomplete = required.incomplete() if columns.missing == "drop" else np.zeros_like(arms.other)
    kept = ~(arms.other | incomplete)
    typed = {role: _rows(values, kept) for role, values in required.typed.items()}
    treatment = typed["treatment", columns.treatment]

    origin = origin_of(treatment.index, columns.roles)
    covariates, warnings = {}, []
    for name in columns.covariates:
        covariates[name], doubts = parse_covariate(_rows(cells[name], kept), name, origin)
        warnings += doubts
    ids = {name: _ids(_rows(cells[name], kept)) for name in columns.text}
    unit_ids = None if columns.unit_id is None else ids[columns.unit_id].reset_index(drop=True)
    origin = replace(origin, warnings=tuple(warnings), unit_ids=unit_ids)

    arguments = _arguments(typed, columns)
    arguments["covariates"] = _frame(covariates, treatment.index)
    problems = (*arms.problems, *required.problems(kept), *_breaches(typed, arguments, origin))
    if not kept.any():
        problems += ("No rows are left to review." if len(kept) else "The table has no rows.",)
    by_name = {**ids, **covariates, **{name: values for (_, name), values in typed.items()}}
    result = _frame({name: by_name[name] for name in columns.needed}, treatment.index)
    return Parsed(result, columns, problems, with_losses(origin, arms, incomplete), arguments)


_Use = tuple[str, str]  # a role and the column that fills it


class _Required:
    """The columns in which every row needs a value."""

    def __init__(self, cells: dict[str, pd.Series], columns: Columns, arms: Arms) -> None:
        self._cells, self._arms = cells, arms
        self._index = cells[columns.treatment].index
        self._numbers = {}
        self._absent: dict[_Use, Bools] = {}
        self.typed: dict[_Use, pd.Series] = {}
        # The cluster comes first, so that a column that is also the score ends up as numbers.
        for role, name in sorted(columns.uses(), key=lambda use: use[0] != "cluster"):
            column, use = cells[name], (role, name)
            if role == "treatment":
                self.typed[use], self._absent[use] = self._series(arms.values), arms.missing
            elif role == "cluster":
                self.typed[use] = _ids(column)
                self._absent[use] = self.typed[use].isna().to_numpy() & ~rounded_ids(column)
            elif role != "unit_id":
                # Other arms' cells have no say in how the numbers are spelled.
                column = column.mask(arms.other) if arms.other_counts else column
                numbers = self._numbers[use] = parse_numbers(column)
                plain = column.dtype == np.float64
                self.typed[use] = column if plain else self._series(numbers.values)
                self._absent[use] = numbers.missing

    def incomplete(self) -> Bools:
        return np.asarray(np.logical_or.reduce(list(self._absent.values())) & ~self._arms.other)

    def problems(self, kept: Bools) -> Iterator[str]:
        origin = origin_of(self._index, {})
        for use, absent in self._absent.items():
            subject, cells = _subject(use), self._cells[use[1]]
            yield from rules.missing(subject, absent & kept, origin, _REFUSE)
            if numbers := self._numbers.get(use):
                numbers = replace(numbers, unreadable=numbers.unreadable & kept)
                yield from rules.readable(subject, cells, numbers, origin)
            elif use[0] == "cluster":
                yield from rules.whole_ids(subject, rounded_ids(cells) & kept, origin)

    def _series(self, values: np.ndarray) -> pd.Series:
        return pd.Series(values, index=self._index, copy=False)


def _arguments(typed: dict[_Use, pd.Series], columns: Columns) -> dict[str, Any]:
    arguments: dict[str, Any] = {"propensity": columns.propensity, "cost": columns.cost}
    arguments |= {use[0]: typed[use] for use in columns.roles.items() if use in typed}
    arguments["guardrails"] = {name: typed["guardrail", name] for name in columns.guardrails}
    if columns.predictions is not None:
        arguments["predictions"] = tuple(typed["prediction", n] for n in columns.predictions)
    return arguments


def _breaches(
    typed: dict[_Use, pd.Series], arguments: dict[str, Any], origin: Origin
) -> Iterator[str]:
    for use, values in typed.items():
        if use[0] != "cluster":
            yield from rules.bounded(_subject(use), values.to_numpy(), origin)
    yield from rules.bounded_covariates(arguments["covariates"], origin)
    plain = {k: v.to_numpy() if isinstance(v, pd.Series) else v for k, v in arguments.items()}
    yield from rules.design(plain["treatment"], plain.get("weight"), plain["propensity"], origin)
    if not isinstance(plain["cost"], np.ndarray):
        yield from rules.flat_cost(plain["cost"])


def _subject(use: _Use) -> str:
    return f"The {use[0]} {quote(use[1])}"


def _index(row_numbers: Any, rows: int) -> pd.Index:
    if row_numbers is None:
        return pd.RangeIndex(rows)
    return row_numbers if isinstance(row_numbers, pd.Index) else pd.Index(row_numbers)


def _ids(values: pd.Series) -> pd.Series:
    """Integers are left as they are: their text would be no more exact, and much larger."""
    return values if values.dtype.kind in "iu" else parse_ids(values)


def _rows(values: pd.Series, kept: Bools) -> pd.Series:
    return values if kept.all() else values[kept]


def _frame(columns: dict[str, pd.Series], index: pd.Index) -> pd.DataFrame:
    shared = {name: values.set_axis(index) for name, values in columns.items()}
    return pd.DataFrame(shared, index=index, copy=False)
