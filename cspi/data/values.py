"""One column as the numbers or ids that its role needs, with the rows that are flawed."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cspi.arrays import Floats, read_only, widened
from cspi.cells.labels import distinct, parse_groups, rounded_ids
from cspi.cells.numbers import parse_numbers
from cspi.data import faults
from cspi.data.faults import Flaws
from cspi.data.matrices import Vector
from cspi.policy.cutoffs import Scale
from cspi.policy.scales import on_scale


def read_numbers(cells: Vector) -> tuple[Floats, Flaws]:
    """A column as floats that the caller's later edits cannot reach, and its flaws."""
    if is_plain(cells):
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


def stratum_keys(columns: Sequence[pd.Series]) -> NDArray[np.uint64]:
    """Hash each row's labels, so that parts of a table agree on a stratum without conferring."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for codes, labels in map(distinct, columns):
        hashes = pd.util.hash_array(np.array([*labels, ""], dtype=object), categorize=False)
        keys = keys * np.uint64(1_000_003) + hashes[codes]
    return read_only(keys)


def as_setting(value: Any) -> Any:
    """One value for all rows, as a float if it is a number."""
    return float(value) if isinstance(value, Real) else value


def is_plain(column: Vector) -> bool:
    """Whether it holds NumPy's own numbers or booleans, which need no parsing."""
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
