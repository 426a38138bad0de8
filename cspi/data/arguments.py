"""Turning the arguments of `Experiment` into checked arrays."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cspi.arrays import Floats, Ints, read_only, widened
from cspi.data import requirements
from cspi.data.arms import parse_arms
from cspi.data.columns import check_width
from cspi.data.covariates import parse_covariate
from cspi.data.labels import parse_groups, rounded_ids, without_arrow_text
from cspi.data.numbers import parse_numbers
from cspi.data.origin import Origin
from cspi.errors import InputError
from cspi.text import listing, quote

_REMEDY = 'Fill or remove those rows, or use Experiment.from_frame with missing="drop".'

Column = NDArray[Any] | pd.Series


class Arguments:
    """Converts one argument at a time and gathers the problems, so that all are told at once.

    The first column sets the number of rows. An argument of the wrong shape gives None.
    """

    def __init__(self, origin: Origin) -> None:
        self.origin = origin
        self.problems: list[str] = []
        self.warnings: list[str] = []
        self._rows: int | None = None

    def numbers(self, subject: str, given: Any) -> Floats | None:
        column = self._column(subject, given)
        if column is None:
            return None
        if _is_plain(column):
            values = _protected(column)
            absent = np.isnan(values)
        else:
            cells = pd.Series(column)
            numbers = parse_numbers(cells)
            self.problems += requirements.readable(subject, cells, numbers, self.origin)
            values, absent = numbers.values.copy(), numbers.missing
        self.problems += requirements.missing(subject, absent, self.origin, _REMEDY)
        self.problems += requirements.bounded(subject, values, self.origin)
        return read_only(values)

    def treatment(self, given: Any) -> NDArray[Any] | None:
        """1 for treated, 0 for control and NaN for anything else."""
        subject = self.origin.subject("treatment")
        column = self._column(subject, given)
        if column is None:
            return None
        if _is_plain(column):
            values = np.asarray(column)
            if ((values == 0) | (values == 1)).all():
                return values
        arms = parse_arms(pd.Series(column), subject)
        self.problems += [
            f"{problem} Here, pass 0/1 or booleans, or use Experiment.from_frame."
            for problem in arms.problems
        ]
        self.problems += requirements.missing(subject, arms.missing, self.origin, _REMEDY)
        return arms.values

    def cluster(self, given: Any) -> Ints | None:
        subject = self.origin.subject("cluster")
        if isinstance(given, list | tuple):
            given = pd.Series(given, dtype=object)  # ids may be tuples, or too long for floats
        column = self._column(subject, given)
        if column is None:
            return None
        if column.dtype.kind in "iub":
            codes = pd.factorize(column)[0]
            absent = codes < 0
        else:
            cells = pd.Series(column)
            rounded = rounded_ids(cells)
            self.problems += requirements.whole_ids(subject, rounded, self.origin)
            codes = pd.factorize(parse_groups(cells))[0]
            absent = (codes < 0) & ~rounded
        self.problems += requirements.missing(subject, absent, self.origin, _REMEDY)
        return read_only(codes)

    def predictions(self, given: Any) -> tuple[Floats | None, ...] | None:
        if not isinstance(given, tuple | list | np.ndarray) or len(given) != 2:
            self.problems.append("predictions must be a pair: (without, with) treatment.")
            return None
        subjects = (f"The prediction {side} treatment" for side in ("without", "with"))
        return tuple(map(self.numbers, subjects, given))

    def named(self, argument: str, given: Any) -> Iterable[tuple[Any, Any]]:
        if isinstance(given, Mapping | pd.DataFrame):
            return given.items()
        if given is not None:
            self.problems.append(f"{argument} must map each name to its values.")
        return ()

    def covariates(self, given: Any) -> pd.DataFrame | None:
        if given is None:
            return pd.DataFrame(index=pd.RangeIndex(self._rows or 0), columns=_NO_COLUMNS)
        try:
            frame = _as_frame(given)
            check_width(frame.shape[1])
        except ValueError as error:
            self.problems.append(f"The covariates cannot be used as a table. {error}")
            return None
        if not frame.shape[1]:
            return self.covariates(None)
        if not self._has_every_row("The table of covariates", len(frame)):
            return None
        if twice := [quote(name) for name, n in Counter(frame.columns).items() if n > 1]:
            self.problems.append(f"Covariates share a name: {listing(twice)}. Rename them.")
            return None
        if isinstance(given, np.ndarray) and _is_plain(given) and requirements.is_bounded(given):
            return frame
        for name, values in list(frame.items()):
            if not _is_plain(values):
                cells = without_arrow_text(values)
                frame[name], warnings = parse_covariate(cells, str(name), self.origin)
                self.warnings += warnings
        self.problems += requirements.bounded_covariates(frame, self.origin)
        return frame

    def finish(self) -> None:
        if self._rows == 0:
            self.problems.insert(0, "The experiment has no rows.")
        if self.problems:
            raise InputError(*self.problems)

    def _column(self, subject: str, given: Any) -> Column | None:
        column = _as_column(given)
        if column.ndim != 1:
            shape = f"shape {column.shape}" if column.ndim else quote(given)
            self.problems.append(f"{subject} must have one value for each row, not {shape}.")
            return None
        return column if self._has_every_row(subject, len(column)) else None

    def _has_every_row(self, subject: str, rows: int) -> bool:
        if self._rows is None:
            self._rows = rows
        if rows != self._rows:
            self.problems.append(f"{subject} has {rows:,} rows, but the score has {self._rows:,}.")
        return rows == self._rows


_NO_COLUMNS = pd.Index([], dtype="str")


def is_single(value: object) -> bool:
    """One value for all rows, as opposed to one for each."""
    return value is None or np.isscalar(value)


def _is_plain(column: Column) -> bool:
    return isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub"


def _as_column(given: Any) -> Column:
    if isinstance(given, pd.Series):
        return without_arrow_text(given)
    if isinstance(given, np.ma.MaskedArray) and given.ndim == 1:
        return pd.Series(given)  # np.asarray would drop the mask
    if isinstance(given, pd.Index | pd.api.extensions.ExtensionArray):
        return without_arrow_text(pd.Series(given))
    try:
        column = np.asarray(given)
    except ValueError:  # rows of uneven length
        return pd.Series(given, dtype=object)
    return column[:, 0] if column.ndim == 2 and column.shape[1] == 1 else column


def _as_frame(given: Any) -> pd.DataFrame:
    """A new frame on the same memory, with text names and rows counted from zero."""
    if isinstance(given, dict):
        given = {name: pd.Series(values).array for name, values in given.items()}
    frame = pd.DataFrame(given, copy=isinstance(given, dict))
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    frame.columns = pd.Index([f"x{c}" if unnamed else str(c) for c in frame.columns], dtype="str")
    frame.index = pd.RangeIndex(len(frame))
    return frame


class _Lease:
    """Lends out a Series' memory. While it lives, pandas copies before anyone writes there."""

    def __init__(self, series: pd.Series) -> None:
        self._series = series.copy(deep=False)
        self.__array_interface__ = self._series.to_numpy().__array_interface__


def _protected(column: Column) -> Floats:
    """Floats that the caller's later edits cannot reach, copied only if that takes a copy."""
    shareable = isinstance(column, pd.Series) and column.dtype == np.float64
    if shareable and np.asarray(column).flags.c_contiguous:
        return np.asarray(_Lease(pd.Series(column)))
    return widened(column) if column.dtype == np.float32 else np.array(column, dtype=float)
