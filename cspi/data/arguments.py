"""Turning the arguments of `Experiment` into checked arrays."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cspi.arrays import Floats, Ints, read_only, widened
from cspi.cells.frames import from_other_library, plain_cells
from cspi.cells.labels import distinct, parse_groups, rounded_ids
from cspi.cells.numbers import parse_numbers
from cspi.data import faults
from cspi.data.arms import parse_arms
from cspi.data.by_arm import spread_over_arms
from cspi.data.covariates import holds_dates, parse_covariate
from cspi.data.facts import Headcount
from cspi.data.faults import Fault, Flaws
from cspi.data.matrices import Vector, as_column, as_frame
from cspi.data.origin import Origin, subject_of
from cspi.errors import InputError
from cspi.policy.cutoffs import DATES, Scale
from cspi.policy.scales import on_scale, scale_of
from cspi.text import listing, quote

_REMEDY = 'Fill or remove those rows, or use Experiment.from_frame with missing="drop".'
_NEVER_NONE = ("treatment", "outcome", "cost", "covariates", "guardrails", "challengers")
_NO_COLUMNS = pd.Index([], dtype="str")


def read_arguments(given: dict[str, Any], origin: Origin) -> dict[str, Any]:
    """An experiment's attributes, from its arguments by role. All problems come in one error."""
    arguments = _Arguments(origin, given.pop("treated"), given.pop("control"))
    fields = {role: arguments.read(role, values) for role, values in given.items()}
    problems, origin = arguments.problems, arguments.origin
    if (arm := fields["treatment"]) is not None:
        if not problems:
            problems += spread_over_arms(fields, origin, dropped_arms=False)
        problems += faults.in_design(fields, origin)
        problems += Headcount.of(arm, fields["weight"]).faults(origin)
    if problems:
        raise InputError(*map(str, problems))
    origin = replace(origin, warnings=(*origin.warnings, *arguments.warnings))
    return finished(fields | {"time": None, "origin": origin})


def finished(fields: dict[str, Any]) -> dict[str, Any]:
    """Give typed rows the last fields of an experiment. `treatment` comes in as arm numbers."""
    arm, origin = np.nan_to_num(fields["treatment"]).astype(np.int8), fields["origin"]
    if fields.get("score") is None:
        nameless = replace(origin, columns={**origin.columns, "score": ""})
        fields = fields | {"score": read_only(np.zeros(len(arm))), "origin": nameless}
    return fields | {"arm": read_only(arm), "treatment": read_only(arm > 0)}


def stratum_keys(columns: Sequence[pd.Series]) -> NDArray[np.uint64]:
    """Hash each row's labels, so that parts of a table agree on a stratum without conferring."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for codes, labels in map(distinct, columns):
        hashes = pd.util.hash_array(np.array([*labels, ""], dtype=object), categorize=False)
        keys = keys * np.uint64(1_000_003) + hashes[codes]
    return read_only(keys)


def read_numbers(cells: Vector) -> tuple[Floats, Flaws]:
    """A column as floats that the caller's later edits cannot reach, and its flaws."""
    if _is_plain(cells):
        values = _protected(cells)
        flaws = {"missing": np.isnan(values)}
    else:
        numbers = parse_numbers(pd.Series(cells))
        values, flaws = numbers.values.copy(), {"missing": numbers.missing} | numbers.flaws
    return read_only(values), flaws | faults.unbounded(values)


def read_score(cells: Vector, scale: Scale | None) -> tuple[Floats, Flaws]:
    """The same for a score, which may be dates or ordered categories."""
    if scale is None:
        values, flaws = read_numbers(cells)
        return values, {"unordered" if k == "unreadable" else k: v for k, v in flaws.items()}
    numbers, flaw = on_scale(pd.Series(cells), scale), "no_level" if scale.levels else "no_date"
    return read_only(numbers.values), {"missing": numbers.missing, flaw: numbers.unreadable}


def read_groups(cells: pd.Series) -> tuple[pd.Series, Flaws]:
    """A column as ids that say which rows belong together, and its flaws."""
    groups, rounded = parse_groups(cells), rounded_ids(cells)
    return groups, {"missing": groups.isna().to_numpy() & ~rounded, "rounded": rounded}


def as_setting(value: Any) -> Any:
    """One value for all rows, as a float if it is a number."""
    return float(value) if isinstance(value, Real) else value


class _Arguments:
    """Converts one argument at a time, and gathers the problems.

    The first column sets the number of rows. An argument of the wrong shape gives None.
    """

    def __init__(self, origin: Origin, treated: object, control: object) -> None:
        self.origin, self._labels = origin, (treated, control)
        self.problems: list[Fault | str] = []
        self.warnings: list[str] = []
        self._rows: int | None = None

    def read(self, role: str, given: Any) -> Any:
        """A role holds a number for each row, unless it has a reader of its own here."""
        readers: dict[str, Callable[[Any], Any]] = {
            "score": partial(
                self._score, self.origin.subject("score"), name=self.origin.name("score")
            ),
            "treatment": self._treatment,
            "cluster": self._cluster,
            "predictions": self._predictions,
            "guardrails": partial(self._named, "guardrail"),
            "challengers": partial(self._named, "challenger"),
            "strata": self._strata,
            "covariates": self._covariates,
        }
        if role in ("propensity", "cost") and np.isscalar(given):
            return as_setting(given)
        if role in ("propensity", "cost") and isinstance(given, Mapping):
            return {label: self.read(role, values) for label, values in given.items()}
        if given is None and role not in _NEVER_NONE:
            return None
        if role in readers:
            return readers[role](given)
        return self._numbers(self.origin.subject(role), given)

    def _numbers(self, subject: str, given: Any) -> Floats | None:
        if (column := self._column(subject, given)) is None:
            return None
        values, flaws = read_numbers(column)
        self.problems += faults.located(subject, flaws, self.origin, column, _REMEDY)
        return values

    def _score(self, subject: str, given: Any, name: str) -> Floats | None:
        if (column := self._column(subject, given)) is None:
            return None
        if scale := None if _is_plain(column) else scale_of(pd.Series(column)):
            self._note_scale(name, scale)
        values, flaws = read_score(column, scale)
        self.problems += faults.located(subject, flaws, self.origin, column, _REMEDY)
        return values

    def _note_scale(self, name: str, scale: Scale) -> None:
        self.origin = replace(self.origin, scales={**self.origin.scales, name: scale})

    def _treatment(self, given: Any) -> NDArray[Any] | None:
        """Each row's arm by number, with NaN for anything else."""
        subject = self.origin.subject("treatment")
        if (column := self._column(subject, given)) is None:
            return None
        if _is_plain(column) and self._labels == (None, None):
            values = np.asarray(column)
            if ((values == 0) | (values == 1)).all():
                labels = tuple(np.array([0, 1], values.dtype).tolist())
                self.origin = replace(self.origin, labels=labels)
                return values
        arms = parse_arms(pd.Series(column), subject, *self._labels)
        self.origin = replace(self.origin, labels=arms.names)
        if arms.other_counts:
            others = listing([quote(label) for label in arms.other_counts])
            self.problems.append(
                f"{subject} has arms that are not named: {others}. Remove their rows, or use "
                "Experiment.from_frame, which drops them."
            )
        self.problems += [
            f"{problem} Here, pass 0/1 or booleans, or give treated= and control=."
            for problem in arms.problems
        ]
        flaws = {"missing": arms.missing}
        self.problems += faults.located(subject, flaws, self.origin, column, _REMEDY)
        return arms.values

    def _cluster(self, given: Any) -> Ints | None:
        groups = self._groups(self.origin.subject("cluster"), given)
        return None if groups is None else read_only(pd.factorize(groups)[0])

    def _strata(self, given: Any) -> NDArray[np.uint64] | None:
        given = from_other_library(given, is_id=True)
        named = given.items() if isinstance(given, Mapping | pd.DataFrame) else [(None, given)]
        groups = [self._groups(subject_of("stratum", name), cells) for name, cells in named]
        usable = [each for each in groups if each is not None]
        return stratum_keys(usable) if usable else None

    def _groups(self, subject: str, given: Any) -> pd.Series | None:
        if isinstance(given, list | tuple):
            given = pd.Series(given, dtype=object)  # ids may be tuples, or too long for floats
        if (column := self._column(subject, given, is_id=True)) is None:
            return None
        groups, flaws = read_groups(pd.Series(column, copy=False))
        self.problems += faults.located(subject, flaws, self.origin, column, _REMEDY)
        return groups

    def _predictions(self, given: Any) -> tuple[Floats | None, ...] | None:
        if not isinstance(given, tuple | list | np.ndarray) or len(given) != len(
            self.origin.labels
        ):
            self.problems.append(
                "predictions must be a pair: (without, with) treatment; or one for each arm."
            )
            return None
        subjects = (
            f"The prediction {arm} treatment" for arm in ("without", *["with"] * len(given))
        )
        return tuple(map(self._numbers, subjects, given))

    def _named(self, role: str, given: Any) -> dict[str, Floats | None]:
        if isinstance(given := from_other_library(given), Mapping | pd.DataFrame):
            if role == "challenger":
                return {
                    str(k): self._score(subject_of(role, k), v, str(k)) for k, v in given.items()
                }
            return {str(k): self._numbers(subject_of(role, k), v) for k, v in given.items()}
        if given is not None:
            self.problems.append(f"{role}s must map each name to its values.")
        return {}

    def _covariates(self, given: Any) -> pd.DataFrame | None:
        if given is None:
            return pd.DataFrame(index=pd.RangeIndex(self._rows or 0), columns=_NO_COLUMNS)
        try:
            frame = as_frame(given)
        except (TypeError, ValueError) as error:
            self.problems.append(f"The covariates cannot be used as a table. {error}")
            return None
        if not frame.shape[1]:
            return self._covariates(None)
        if not self._has_every_row("The table of covariates", len(frame)):
            return None
        if twice := [quote(name) for name, n in Counter(frame.columns).items() if n > 1]:
            self.problems.append(f"Covariates share a name: {listing(twice)}. Rename them.")
            return None
        if isinstance(given, np.ndarray) and _is_plain(given) and not faults.unbounded(given):
            return frame
        for name, values in list(frame.items()):
            if not _is_plain(values):
                if (cells := self._plain(subject_of("covariate", name), values)) is None:
                    continue
                frame[name], warnings = parse_covariate(cells, str(name), self.origin)
                self.warnings += warnings
                if holds_dates(cells, frame[name]):
                    self._note_scale(str(name), DATES)
        self.problems += faults.in_covariates(frame, self.origin)
        return frame

    def _column(self, subject: str, given: Any, *, is_id: bool = False) -> Vector | None:
        column = as_column(given, is_id=is_id)
        if column.ndim != 1:
            shape = f"shape {column.shape}" if column.ndim else quote(given)
            self.problems.append(f"{subject} must have one value for each row, not {shape}.")
            return None
        if not self._has_every_row(subject, len(column)):
            return None
        return column if _is_plain(column) else self._plain(subject, pd.Series(column), is_id)

    def _plain(self, subject: str, cells: pd.Series, is_id: bool = False) -> pd.Series | None:
        try:
            return plain_cells(cells, subject, is_id=is_id)
        except InputError as error:
            self.problems += error.problems
            return None

    def _has_every_row(self, subject: str, rows: int) -> bool:
        if self._rows is None:
            self._rows = rows
        if rows != self._rows:
            self.problems.append(f"{subject} has {rows:,} rows, but the score has {self._rows:,}.")
        return rows == self._rows


def _is_plain(column: Vector) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"


class _Lease:
    """Shares a Series' memory safely: while this lives, pandas copies before any write to it."""

    def __init__(self, series: pd.Series) -> None:
        self._series = series.copy(deep=False)
        self.__array_interface__ = self._series.to_numpy().__array_interface__


def _protected(column: Vector) -> Floats:
    """Floats that the caller's later edits cannot reach. A Series of doubles needs no copy."""
    shareable = isinstance(column, pd.Series) and column.dtype == np.float64
    if shareable and np.asarray(column).flags.c_contiguous:
        return np.asarray(_Lease(pd.Series(column)))
    return widened(column) if column.dtype == np.float32 else np.array(column, dtype=float)
