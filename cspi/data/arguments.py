"""Turning the arguments of `Experiment` into checked arrays."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cspi.arrays import Floats, Ints, read_only
from cspi.cells.frames import from_other_library, plain_cells
from cspi.data import faults
from cspi.data.arms import parse_arms
from cspi.data.by_arm import spread_over_arms
from cspi.data.columns import MAX_TREATED_ARMS
from cspi.data.covariates import holds_dates, parse_covariate, two_spellings_of_ids
from cspi.data.faults import Fault
from cspi.data.fields import finished
from cspi.data.headcount import Headcount
from cspi.data.matrices import Vector, as_column, as_frame
from cspi.data.origin import Origin, subject_of
from cspi.data.values import (
    as_setting,
    is_plain,
    read_groups,
    read_numbers,
    read_score,
    stratum_keys,
)
from cspi.errors import InputError
from cspi.policy.cutoffs import DATES, Scale
from cspi.policy.scales import scale_of
from cspi.text import inline, listing, quote

_REMEDY = 'Fill or remove those rows, or use Experiment.from_frame with missing="drop".'
_NEVER_NONE = ("treatment", "outcome", "cost", "covariates", "guardrails", "challengers")
_NO_COLUMNS = pd.Index([], dtype="str")


def read_arguments(given: dict[str, Any], origin: Origin) -> dict[str, Any]:
    """An experiment's attributes, from its arguments by role. All problems come in one error."""
    arguments = _Arguments(origin, given.pop("treated"), given.pop("control"))
    fields = {role: arguments.read(role, values) for role, values in given.items()}
    problems, origin = arguments.problems, arguments.origin
    arm = fields["arm"] = fields.pop("treatment")
    if arm is not None:
        if not problems:
            problems += _hidden_by_challengers(fields, origin)
            problems += spread_over_arms(fields, origin, dropped_arms=False)
        problems += faults.in_design(fields, origin)
        problems += Headcount.of(arm, fields["weight"], len(origin.labels)).faults(origin)
    if problems:
        raise InputError(*map(str, problems))
    origin = replace(origin, warnings=(*origin.warnings, *arguments.warnings))
    return finished(fields | {"time": None, "origin": origin})


def _hidden_by_challengers(fields: Mapping[str, Any], origin: Origin) -> Iterator[Fault]:
    others = dict(fields["covariates"].items()) if fields["challengers"] else {}
    if fields["score"] is not None:
        others[origin.name("score")] = fields["score"]
    return faults.namesakes(fields["challengers"], others, origin)


class _Arguments:
    """Converts one argument at a time, and gathers the problems.

    The first column sets the number of rows. An argument of the wrong shape gives None.
    """

    def __init__(self, origin: Origin, treated: object, control: object) -> None:
        self.origin, self._labels = origin, (treated, control)
        self.problems: list[Fault | str] = []
        self.warnings: list[str] = []
        self._rows: int | None = None
        self._first = ""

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
        if scale := None if is_plain(column) else scale_of(pd.Series(column)):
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
        if is_plain(column) and self._labels == (None, None):
            values = np.asarray(column)
            if ((values == 0) | (values == 1)).all():
                labels = tuple(np.array([0, 1], values.dtype).tolist())
                self.origin = replace(self.origin, labels=labels)
                return values
        arms = parse_arms(pd.Series(column), subject, *self._labels)
        self.origin = replace(self.origin, labels=arms.names)
        if (treated := len(arms.names) - 1) > MAX_TREATED_ARMS:
            self.problems.append(f"treated names {treated} arms; the limit is {MAX_TREATED_ARMS}.")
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
        self.warnings += two_spellings_of_ids(subject, groups)
        return groups

    def _predictions(self, given: Any) -> tuple[Floats | None, ...] | None:
        arms = len(self.origin.labels)
        if not isinstance(given, tuple | list | np.ndarray) or len(given) != arms:
            self.problems.append(
                "predictions must be a pair: (without, with) treatment; or one for each arm."
            )
            return None
        subjects = (f"The prediction {'with' if at else 'without'} treatment" for at in range(arms))
        return tuple(map(self._numbers, subjects, given))

    def _named(self, role: str, given: Any) -> dict[str, Floats | None]:
        if isinstance(given := from_other_library(given), Mapping | pd.DataFrame):
            self._names_differ(role, map(str, given))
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
        if not self._names_differ("covariate", frame.columns):
            return None
        if isinstance(given, np.ndarray) and is_plain(given) and not faults.unbounded(given):
            return frame
        for name, values in list(frame.items()):
            if not is_plain(values):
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
        return column if is_plain(column) else self._plain(subject, pd.Series(column), is_id)

    def _plain(self, subject: str, cells: pd.Series, is_id: bool = False) -> pd.Series | None:
        try:
            return plain_cells(cells, subject, is_id=is_id)
        except InputError as error:
            self.problems += error.problems
            return None

    def _names_differ(self, role: str, names: Iterable[str]) -> bool:
        if twice := [quote(name) for name, count in Counter(names).items() if count > 1]:
            self.problems.append(f"{role.title()}s share a name: {listing(twice)}. Rename them.")
        return not twice

    def _has_every_row(self, subject: str, rows: int) -> bool:
        if self._rows is None:
            self._rows, self._first = rows, inline(subject)
        if rows != self._rows:
            self.problems.append(
                f"{subject} has {rows:,} rows, but {self._first} has {self._rows:,}."
            )
        return rows == self._rows
