"""From a table as it was read to the typed rows of an experiment."""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Bools, Floats, Ints, read_only
from cspi.cells.dates import as_days
from cspi.cells.frames import plain_cells
from cspi.cells.labels import distinct, parse_groups
from cspi.cells.numbers import holds_numbers, parse_numbers
from cspi.data import faults
from cspi.data.arms import Arms, parse_arms, reversed_arms
from cspi.data.by_arm import spread_over_arms
from cspi.data.columns import Columns
from cspi.data.covariates import holds_dates, parse_covariate, two_spellings_of_ids
from cspi.data.faults import Fault, Flaws
from cspi.data.fields import finished
from cspi.data.headcount import Headcount, count_by_arm
from cspi.data.matrices import check_sparse_size
from cspi.data.origin import Origin, origin_of, subject_of
from cspi.data.preparation import UNSEEN_UNITS, Units, Use, faults_of_cap, faults_of_shape, prepare
from cspi.data.values import (
    as_setting,
    read_groups,
    read_numbers,
    read_score,
    stratum_keys,
)
from cspi.errors import InputError, Problems
from cspi.policy.cutoffs import DATES, Scale
from cspi.policy.scales import scale_of

_GROUPS = ("cluster", "stratum", "unit_id")
_SIZES = ("count", "trials")
_METRICS = ("outcome", "guardrail")
_REFUSE = 'Fill those cells, or set missing = "drop" to drop such rows.'
# Dropping would lose the outcomes that are zero too, or an unknown number of units.
_MEND = "Fill those cells, or remove those rows from the data."
_ZERO = (
    'If a blank means zero, as for spend after a left join or Excel\'s "-", set missing = "zero". '
    'Only if those outcomes are unknown, set missing = "drop" to drop such rows.'
)

_Cells = Mapping[str, pd.Series]  # by column


@dataclass(frozen=True, eq=False)
class Parsed:
    """The rows that remain, typed and indexed by row number, with all that is wrong in them.

    Attributes:
        faults: Those of single rows and of settings. The `headcount` knows those of a whole table.
        fields: Those rows as units, under the names of an `Experiment`'s attributes.
        unit_rows: Each unit's position in `frame`, unless each row is one unit.
    """

    frame: pd.DataFrame
    columns: Columns
    faults: tuple[Fault, ...]
    headcount: Headcount
    origin: Origin
    fields: Mapping[str, Any] = field(repr=False)
    unit_rows: Ints | None = None

    @property
    def problems(self) -> tuple[str, ...]:
        """Each reason why these rows, taken as a whole table, are no experiment."""
        return tuple(map(str, [*self.faults, *self.headcount.faults(self.origin)]))


def parse(
    frame: pd.DataFrame,
    columns: Columns,
    row_numbers: ArrayLike | pd.Index | None = None,
    *,
    arms: Arms | None = None,
    settled: _Cells | None = None,
) -> Parsed:
    """Type a table's columns by role. Wrong names raise; wrong values go into `faults`.

    Without row numbers, rows are counted from zero, as by `iloc`. A part of a table cannot tell
    what labels mean, so it is given its rows' `arms`, and its text covariates as `settled`.
    """
    header = [str(name) for name in frame.columns]
    columns, is_whole = columns.resolve(header), settled is None
    numbers: Any = pd.RangeIndex(len(frame)) if row_numbers is None else row_numbers
    table = frame.set_axis(header, axis="columns").set_axis(numbers)
    cells = _cells(table, columns)

    # Read the columns that every row needs, and decide which rows stay.
    arms, scales = arms or _arms(cells, columns), scales_of(cells, columns)
    read = {
        (role, name): _read(role, cells[name], arms, scales.get(name))
        for role, name in _required(columns)
    }
    kept, sizes, counts = _keep_rows(read, arms, columns)
    if is_whole and arms.other_counts and sizes is not None:
        arms = _arms(cells, columns, sizes)  # to count the other arms in units, not rows
    typed = {use: _rows(values, kept) for use, (values, _) in read.items()}

    # Read the other columns of those rows.
    index = _rows(table.index, kept)
    timed = {"time": columns.time_column} if columns.time_column else {}
    origin = replace(origin_of(index, columns.roles | timed), labels=arms.names)
    covariates, warnings = _covariates(cells, columns, kept, origin, settled or {})
    scales |= {name: DATES for name in covariates if holds_dates(cells[name], covariates[name])}
    origin, ids = replace(origin, scales=scales), {}
    if columns.unit_id is not None:
        ids[columns.unit_id] = parse_groups(_rows(cells[columns.unit_id], kept))
        origin = replace(origin, unit_ids=ids[columns.unit_id].reset_index(drop=True))
    fields = _fields(typed, columns)
    fields["covariates"] = frame_of(covariates, len(index))
    fields["time"] = columns.time_column and _rows(_times(cells[columns.time_column]), kept)

    # Find the faults. Only rows that have none can be turned into units.
    found = [Fault("unclear_arms", detail=problem) for problem in arms.problems]
    for use, (_, flaws) in read.items():
        found += _faults(use, flaws, cells[use[1]], kept, columns.missing)
    found += faults.in_covariates(fields["covariates"], origin)
    if not found:
        every_use = typed | {("covariate", name): values for name, values in covariates.items()}
        found += faults_of_shape(every_use, columns, origin)
        found += spread_over_arms(fields, origin, dropped_arms=bool(arms.other_counts))
    found += faults.in_design(fields, origin)
    fields, unit_rows = fields | {"origin": origin}, None
    if not found:
        fields, unit_rows = prepare(fields, columns)
        found += faults_of_cap(fields) if is_whole else ()

    # Tell what was dropped, and what may have been misread.
    warnings = [*reversed_arms(columns, arms.labels), *warnings]
    for (role, name), groups in typed.items():
        if is_whole and role in _GROUPS:
            warnings += two_spellings_of_ids(subject_of(role, name), groups)
    warnings += [UNSEEN_UNITS] * bool(columns.combine)
    headcount = Headcount.of(fields["arm"], fields.get("weight"), len(arms.names))
    headcount = replace(headcount, **counts)
    origin = replace(fields["origin"], warnings=tuple(warnings))
    fields = finished(fields | {"origin": headcount.account(origin, arms.other_counts)})

    by_name = ids | covariates | {name: values for (_, name), values in typed.items()}
    rows = frame_of({name: by_name[name] for name in columns.needed}, len(index)).set_axis(index)
    return Parsed(rows, columns, tuple(found), headcount, fields["origin"], fields, unit_rows)


def scales_of(cells: _Cells | pd.DataFrame, columns: Columns) -> dict[str, Scale]:
    """The scale of each score that is dates or ordered categories."""
    found = {name: scale_of(cells[name]) for name in columns.challengers}
    if columns.score is not None:
        found[columns.score] = scale_of(cells[columns.score], columns.levels)
    return {name: scale for name, scale in found.items() if scale}


def _cells(table: pd.DataFrame, columns: Columns) -> dict[str, pd.Series]:
    """The columns that are used. Raises InputError for those that hold lists or other objects."""
    names = list(dict.fromkeys([*columns.needed, *filter(None, [columns.time_column])]))
    check_sparse_size(table[names])
    problems, ids = Problems(), set(columns.text)
    cells = {name: problems.attempt(plain_cells, table[name], is_id=name in ids) for name in names}
    problems.raise_any()
    return cells


def _arms(cells: _Cells, columns: Columns, sizes: Floats | Ints | None = None) -> Arms:
    subject = subject_of("treatment", columns.treatment)
    return parse_arms(cells[columns.treatment], subject, columns.treated, columns.control, sizes)


def _covariates(
    cells: _Cells, columns: Columns, kept: Bools, origin: Origin, settled: _Cells
) -> tuple[dict[str, pd.Series], list[str]]:
    """Each covariate of the kept rows, and the warnings about them."""
    covariates, warnings = {}, []
    for name in columns.covariates:
        if name in settled:
            covariates[name] = _rows(settled[name], kept)
        else:
            covariates[name], more = parse_covariate(_rows(cells[name], kept), name, origin)
            warnings += more
    return covariates, warnings


def _keep_rows(
    read: dict[Use, tuple[Any, Flaws]], arms: Arms, columns: Columns
) -> tuple[Bools, Floats | Ints | None, dict[str, Any]]:
    """Apply the setting `missing`. Blanks that mean zero are filled in `read`.

    Returns:
        The rows that are kept; the units that each row counts for, unless each is one; and the
        `Headcount`'s counts of the rest.
    """
    counts = _fill_with_zero(read, arms, columns) if columns.missing == "zero" else {}
    unobserved = np.any([read[use][1]["missing"] for use in read if use[0] in _METRICS], axis=0)
    incomplete, arm, size = np.zeros_like(arms.other), arms.values, None
    if columns.missing == "drop":
        blanks = [flaws["missing"] for use, (_, flaws) in read.items() if use[0] not in _SIZES]
        incomplete = np.any(blanks, axis=0) & ~arms.other
    if columns.combine:
        units = Units.of(read["unit_id", str(columns.unit_id)][0])
        split = units.differ(np.where(arms.other, -1, arm)) & ~units.any(arms.missing)
        size = np.bincount(units.first, minlength=len(arm))
        read["treatment", columns.treatment][1]["arm_differs"] = split & units.any(arms.other)
        if columns.missing == "drop":
            incomplete = units.any(incomplete) | split
            unobserved = units.any(unobserved) | split
            arm, counts["torn"] = np.where(split, np.nan, arm), int(size @ split)
    elif name := columns.count or columns.trials:
        size = read["count" if columns.count else "trials", name][0]
        vacant = size == 0  # An empty cell of a summary has no mean to give.
        if columns.trials:
            vacant &= ~(read["outcome", columns.outcome][0] > 0)
        incomplete, size = incomplete | vacant, np.nan_to_num(size).clip(0, 1e15)
    counts["dropped"] = count_by_arm(arm, len(arms.names), incomplete, size)
    counts["unobserved"] = count_by_arm(arm, len(arms.names), incomplete & unobserved, size)
    return ~(arms.other | incomplete), None if size is None else size * ~incomplete, counts


def _fill_with_zero(
    read: dict[Use, tuple[Any, Flaws]], arms: Arms, columns: Columns
) -> dict[str, Any]:
    counts: dict[str, Any] = {"zeroed": 0, "filled": {}, "zeros": {}}
    rows_are_units = not (columns.combine or columns.count or columns.trials)
    for use, (values, flaws) in read.items():
        if use[0] in _METRICS:
            blank = flaws["missing"]
            counts["zeroed"] += int(np.count_nonzero(blank & ~arms.other))
            if rows_are_units:
                subject, filled = subject_of(*use), blank & ~arms.other
                counts["filled"][subject] = count_by_arm(arms.values, len(arms.names), filled)
                counts["zeros"][subject] = int(np.count_nonzero((values == 0) & ~arms.other))
            read[use] = read_only(np.where(blank, 0.0, values)), flaws | {"missing": blank & False}
    return counts


def _times(cells: pd.Series) -> Floats:
    """Read dates as days, and a period's number or label as it comes. Only checks use them."""
    if holds_numbers(cells):
        return parse_numbers(cells).values
    with suppress(InputError):
        if not np.isnan(days := as_days(cells)).all():
            return days
    codes, labels = distinct(cells)
    return np.array([*(float(zlib.crc32(label.encode())) for label in labels), np.nan])[codes]


def frame_of(columns: Mapping[str, Any], rows: int) -> pd.DataFrame:
    """A frame on the columns' own memory, with rows counted from zero."""
    index = pd.RangeIndex(rows)
    shared = {
        name: cells.set_axis(index) if isinstance(cells, pd.Series) else cells
        for name, cells in columns.items()
    }
    return pd.DataFrame(shared, index=index, copy=False)


def _required(columns: Columns) -> list[Use]:
    """The columns in which every row needs a value. A unit id is one only for `combine`."""
    uses = [use for use in columns.uses() if use[0] != "unit_id" or columns.combine]
    # Groups come first, so that a column that is also the score ends up as numbers.
    return sorted(uses, key=lambda use: use[0] not in _GROUPS)


def _read(role: str, cells: pd.Series, arms: Arms, scale: Scale | None) -> tuple[Any, Flaws]:
    if role == "treatment":
        return arms.values, {"missing": arms.missing}
    if role in _GROUPS:
        return read_groups(cells)
    if arms.other_counts and not holds_numbers(cells):
        cells = cells.mask(arms.other)  # dropped rows have no say in the spelling
    return read_score(cells, scale) if role in ("score", "challenger") else read_numbers(cells)


def _fields(typed: Mapping[Use, Any], columns: Columns) -> dict[str, Any]:
    def value(role: str, given: Any) -> Any:
        if isinstance(given, Mapping):
            return {label: value(role, each) for label, each in given.items()}
        return typed.get((role, given), given) if isinstance(given, str) else as_setting(given)

    fields = {role: value(role, getattr(columns, role)) for role in ("propensity", "cost")}
    fields |= {use[0]: typed[use] for use in columns.roles.items() if use[0] != "unit_id"}
    fields["arm"] = fields.pop("treatment")
    if columns.cluster is not None:
        fields["cluster"] = read_only(pd.factorize(fields["cluster"])[0])
    if columns.strata:
        fields["strata"] = stratum_keys([typed["stratum", name] for name in columns.strata])
    if columns.predictions is not None:
        fields["predictions"] = tuple(typed["prediction", name] for name in columns.predictions)
    for role in ("guardrail", "challenger"):
        fields[f"{role}s"] = {name: typed[role, name] for name in getattr(columns, f"{role}s")}
    return fields


def _faults(use: Use, flaws: Flaws, cells: pd.Series, kept: Bools, missing: str) -> Iterator[Fault]:
    remedy = _ZERO if use[0] in _METRICS else _REFUSE
    if missing == "zero" or use[0] in _SIZES:
        remedy = _MEND
    if not flaws["missing"][1:-1].any():
        remedy += " If it is a row of units or totals, remove it."
    if flaws := {code: rows & kept for code, rows in flaws.items() if rows.any()}:
        origin = origin_of(cells.index, {})
        yield from faults.located(subject_of(*use), flaws, origin, cells, remedy)


def _rows(values: Any, kept: Bools) -> Any:
    if kept.all():
        return values
    return read_only(values[kept]) if isinstance(values, np.ndarray) else values[kept]
