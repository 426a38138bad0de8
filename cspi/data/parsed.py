"""From a table as it was read to the typed rows of an experiment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Bools, read_only
from cspi.data import faults
from cspi.data.arguments import as_setting, read_groups, read_numbers
from cspi.data.arms import Arms, parse_arms, reversed_arms
from cspi.data.columns import Columns
from cspi.data.covariates import parse_covariate
from cspi.data.facts import Headcount
from cspi.data.faults import Fault, Flaws
from cspi.data.labels import parse_groups, without_arrow_text
from cspi.data.numbers import holds_numbers
from cspi.data.origin import Origin, origin_of, subject_of

_REFUSE = 'Fill those cells, or set missing = "drop" to drop such rows.'
_ZERO = 'A cell that means zero, such as Excel\'s "-", must be written as 0.'

_Use = tuple[str, str]  # a role and the column that fills it


@dataclass(frozen=True, eq=False)
class Parsed:
    """The rows that remain, typed and indexed by row number, with all that is wrong in them.

    Attributes:
        faults: Those of single rows and of settings. The `headcount` knows those of a whole table.
        fields: The same rows under the names of an `Experiment`'s attributes.
    """

    frame: pd.DataFrame
    columns: Columns
    faults: tuple[Fault, ...]
    headcount: Headcount
    origin: Origin
    fields: Mapping[str, Any] = field(repr=False)

    @property
    def problems(self) -> tuple[str, ...]:
        """Each reason why these rows, taken as a whole table, are no experiment."""
        return tuple(map(str, [*self.faults, *self.headcount.faults(self.origin)]))


def parse(
    frame: pd.DataFrame, columns: Columns, row_numbers: ArrayLike | pd.Index | None = None
) -> Parsed:
    """Type a table's columns by role. Wrong names raise; wrong values go into `faults`.

    Without row numbers, rows are counted from zero, as by `iloc`.
    """
    header = [str(name) for name in frame.columns]
    columns = columns.resolve(header)
    numbers: Any = pd.RangeIndex(len(frame)) if row_numbers is None else row_numbers
    table = frame.set_axis(header, axis="columns").set_axis(numbers)
    cells = {name: without_arrow_text(table[name]) for name in columns.needed}

    subject = subject_of("treatment", columns.treatment)
    arms = parse_arms(cells[columns.treatment], subject, columns.treated, columns.control)
    read = {use: _read(use[0], cells[use[1]], arms) for use in _required(columns)}
    incomplete = np.zeros_like(arms.other)
    if columns.missing == "drop":
        incomplete = np.any([flaws["missing"] for _, flaws in read.values()], axis=0) & ~arms.other
    kept = ~(arms.other | incomplete)
    typed = {use: _rows(values, kept) for use, (values, _) in read.items()}

    index = _rows(table.index, kept)
    origin = origin_of(index, columns.roles)
    covariates, warnings = {}, reversed_arms(columns, arms.labels)
    for name in columns.covariates:
        covariates[name], more = parse_covariate(_rows(cells[name], kept), name, origin)
        warnings += more
    ids = {}
    if columns.unit_id is not None:
        ids[columns.unit_id] = parse_groups(_rows(cells[columns.unit_id], kept))
        origin = replace(origin, unit_ids=ids[columns.unit_id].reset_index(drop=True))

    fields = _fields(typed, columns)
    fields["covariates"] = frame_of(covariates, len(index))
    found = [Fault("unclear_arms", detail=problem) for problem in arms.problems]
    for use, (_, flaws) in read.items():
        found += _faults(use, flaws, cells[use[1]], kept)
    found += faults.in_covariates(fields["covariates"], origin)
    found += faults.in_design(fields, origin)
    headcount = Headcount.of(fields["treatment"], fields.get("weight"), arms.values[incomplete])
    origin = headcount.account(replace(origin, warnings=tuple(warnings)), arms.other_counts)

    fields |= {"treatment": read_only(fields["treatment"] == 1), "origin": origin}
    by_name = ids | covariates | {name: values for (_, name), values in typed.items()}
    rows = frame_of({name: by_name[name] for name in columns.needed}, len(index))
    return Parsed(rows.set_axis(index), columns, tuple(found), headcount, origin, fields)


def frame_of(columns: Mapping[str, Any], rows: int) -> pd.DataFrame:
    """A frame on the columns' own memory, with rows counted from zero."""
    index = pd.RangeIndex(rows)
    shared = {name: pd.Series(cells, copy=False).set_axis(index) for name, cells in columns.items()}
    return pd.DataFrame(shared, index=index, copy=False)


def _required(columns: Columns) -> list[_Use]:
    """The columns in which every row needs a value: all but the covariates and the unit id."""
    uses = [use for use in columns.uses() if use[0] != "unit_id"]
    # The cluster comes first, so that a column that is also the score ends up as numbers.
    return sorted(uses, key=lambda use: use[0] != "cluster")


def _read(role: str, cells: pd.Series, arms: Arms) -> tuple[Any, Flaws]:
    if role == "treatment":
        return arms.values, {"missing": arms.missing}
    if role == "cluster":
        return read_groups(cells)
    if arms.other_counts and not holds_numbers(cells):
        cells = cells.mask(arms.other)  # dropped rows have no say in the spelling
    return read_numbers(cells)


def _fields(typed: Mapping[_Use, Any], columns: Columns) -> dict[str, Any]:
    fields = {"propensity": as_setting(columns.propensity), "cost": as_setting(columns.cost)}
    fields |= {use[0]: typed[use] for use in columns.roles.items() if use in typed}
    if columns.cluster is not None:
        fields["cluster"] = read_only(pd.factorize(fields["cluster"])[0])
    if columns.predictions is not None:
        fields["predictions"] = tuple(typed["prediction", name] for name in columns.predictions)
    return fields | {"guardrails": {name: typed["guardrail", name] for name in columns.guardrails}}


def _faults(use: _Use, flaws: Flaws, cells: pd.Series, kept: Bools) -> Iterator[Fault]:
    remedy = f"{_ZERO} {_REFUSE}" if use[0] in ("outcome", "guardrail") else _REFUSE
    if not flaws["missing"][1:-1].any():
        remedy += " If it is a row of units or totals, remove it."
    if flaws := {code: rows & kept for code, rows in flaws.items() if rows.any()}:
        origin = origin_of(cells.index, {})
        yield from faults.located(subject_of(*use), flaws, origin, cells, remedy)


def _rows(values: Any, kept: Bools) -> Any:
    if kept.all():
        return values
    return read_only(values[kept]) if isinstance(values, np.ndarray) else values[kept]
