"""The shapes in which arrays are given to `Experiment`: columns, and tables dense or sparse."""

from collections.abc import Iterable, Mapping, Set
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from cspi.cells.frames import from_other_library
from cspi.data.columns import check_width
from cspi.errors import InputError

MAX_SPARSE_CELLS = 200_000_000

Vector = NDArray[Any] | pd.Series


def as_column(given: Any, *, is_id: bool = False) -> Vector:
    """One value for each row, if that is what was given. The caller checks the shape."""
    given = from_other_library(given, is_id=is_id)
    if _is_sparse(given):
        shape = np.shape(given)  # Of a wide matrix only this is needed, to refuse it.
        given = given.toarray() if shape[1:] in ((), (1,)) else np.broadcast_to(0, shape)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, np.ma.MaskedArray) and given.ndim and given.shape[1:] in ((), (1,)):
        return pd.Series(given.ravel())  # np.asarray would drop the mask
    if isinstance(given, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(given).reset_index(drop=True)
    try:
        column = np.asarray(given)
    except ValueError:  # rows of uneven length
        return pd.Series(given, dtype=object)
    return column[:, 0] if column.ndim == 2 and column.shape[1] == 1 else column


def as_frame(given: Any) -> pd.DataFrame:
    """A new frame on the same memory, with text names and rows counted from zero."""
    given = from_other_library(given)
    if _is_sparse(given):
        given = _densified(given)
    elif isinstance(given, Mapping):
        given = {name: _named_column(name, values) for name, values in given.items()}
    elif isinstance(given, Set | str) or not (
        isinstance(given, Iterable) or hasattr(given, "__array__")
    ):
        raise InputError(f"They are a {type(given).__name__}; give a matrix or a data frame.")
    elif (
        isinstance(given, list | tuple)
        and len({len(row) for row in given if isinstance(row, list | tuple | np.ndarray)}) > 1
    ):
        raise InputError("Their rows differ in length. Give each row a value for every column.")
    frame = pd.DataFrame(given, copy=isinstance(given, dict))
    check_width(frame.shape[1])
    check_sparse_size(frame)
    unnamed = isinstance(frame.columns, pd.RangeIndex)
    frame.columns = pd.Index([f"x{c}" if unnamed else str(c) for c in frame.columns], dtype="str")
    frame.index = pd.RangeIndex(len(frame))
    return frame


def check_sparse_size(frame: pd.DataFrame) -> None:
    """Refuse more of pandas' sparse columns than can be filled in."""
    _check_room(len(frame), sum(isinstance(kind, pd.SparseDtype) for kind in frame.dtypes))


def _is_sparse(given: object) -> bool:
    return sparse.issparse(given)  # Called directly, it narrows to a type that has no methods.


def _named_column(name: object, given: Any) -> Any:
    if isinstance(given, list | tuple):
        return pd.Series(given).array
    if (column := as_column(given)).ndim != 1:
        raise InputError(f"{name!r} must have one value for each row.")
    return pd.Series(column).array


def _densified(matrix: Any) -> NDArray[Any]:
    """Fill in a sparse matrix, in the single precision that the learners work in."""
    matrix = sparse.coo_array(matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix)
    _check_room(*matrix.shape[:2])
    if matrix.dtype.kind == "c":
        raise InputError("They are complex numbers.")
    with np.errstate(over="ignore"):
        return np.asarray(matrix.astype(np.float32).toarray(order="F"))


def _check_room(rows: int, columns: int) -> None:
    if rows * columns > MAX_SPARSE_CELLS:
        raise InputError(
            f"Sparse covariates are filled in for fitting, and {rows:,} rows of {columns:,} "
            f"columns pass the limit of {MAX_SPARSE_CELLS:,} cells. Give one-hot columns as the "
            "one column of labels that they came from, or leave out the rarest. With a fitted "
            "propensity, keep every column that bore on who was treated."
        )
