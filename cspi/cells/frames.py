"""Other libraries' tables and columns as pandas', and the refusal of cells that are no values."""

from collections.abc import Callable, Collection, Sequence
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from cspi.arrays import Bools
from cspi.cells.labels import without_arrow_text
from cspi.errors import InputError
from cspi.text import counted, quote

# A pandas DataFrame, or any table that Narwhals reads: polars, Arrow, DuckDB and others.
Frame = Any

_VALUES = (
    *(str, bytes, Enum, UUID, Real, Decimal, np.bool_, pd.Interval),
    *(date, time, timedelta, np.datetime64, np.timedelta64, pd.Period),
    *(type(None), type(pd.NA), type(pd.NaT)),
)


def as_table(
    given: Frame,
    pick: Callable[[list[str]], Sequence[str]] = list,
    ids: Collection[str] | None = None,
) -> pd.DataFrame:
    """Give a table as a pandas DataFrame, or refuse what is no table.

    Args:
        pick: Chooses the needed columns from the header. Only they are converted or computed.
        ids: The columns whose whole numbers must not become floats. By default, all.
    """
    if isinstance(given, pd.DataFrame):
        return given
    if (frame := _narwhals_frame(given)) is None:
        raise InputError(
            f"The table is a {type(given).__name__}. Give a pandas or polars DataFrame, an Arrow "
            "table or a DuckDB relation."
        )
    header = (schema := frame.collect_schema()).names()
    names = [name for name in dict.fromkeys(pick(header)) if name in header]
    frame = frame.select(names or header[:1])  # With no column, the rows could not be counted.
    frame = frame.collect() if hasattr(frame, "collect") else frame
    columns = {
        name: _converted(frame[name], schema[name], ids is None or name in ids) for name in names
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)), copy=False)


def from_other_library(given: Any, *, is_id: bool = False) -> Any:
    """Convert a column or table of polars, Arrow or the like. Anything else comes back as it is."""
    if isinstance(given, pd.DataFrame | pd.Series | pd.Index | np.ndarray | list | tuple | None):
        return given
    import narwhals as nw
    import pyarrow as pa

    column = pa.chunked_array([given]) if isinstance(given, pa.Array) else given
    if isinstance(column := nw.from_native(column, series_only=True, pass_through=True), nw.Series):
        return _converted(column, column.dtype, is_id)
    if _narwhals_frame(given) is None:
        return given
    return as_table(given, ids=None if is_id else ())


def _narwhals_frame(given: Any) -> Any:
    import narwhals as nw
    import pyarrow as pa

    if isinstance(given, pa.RecordBatch | pa.RecordBatchReader):
        given = pa.table(given)
    try:
        frame = nw.from_native(given, pass_through=True)
    except nw.exceptions.DuplicateError:
        raise InputError("The table has two columns of one name. Rename one.") from None
    return frame if isinstance(frame, nw.DataFrame | nw.LazyFrame) else None


def _converted(column: Any, kind: Any, is_id: bool) -> pd.Series:
    """A Narwhals column as pandas'. `kind` is its declared type, which collecting may lose."""
    import narwhals as nw
    import pyarrow as pa

    name = column.name or None
    if kind == nw.Object:  # Arrow would give the objects' addresses.
        return pd.Series(column.to_list(), dtype=object, name=name)
    cells = to_series(exact_values(pa.chunked_array([column.to_arrow()]), is_id))
    if kind == nw.Enum:
        cells = cells.astype(pd.CategoricalDtype(list(kind.categories), ordered=True))
    return cells.rename(name)


def to_series(column: Any) -> pd.Series:
    """An Arrow column as a Series. Numbers are copied out, so that Arrow's memory can be freed."""
    from pyarrow import types

    if types.is_floating(column.type) or (types.is_integer(column.type) and not column.null_count):
        chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in column.chunks]
        return pd.Series(np.concatenate(chunks) if chunks else np.empty(0), copy=False)
    series: pd.Series = column.to_pandas(date_as_object=False)
    return series


def exact_values(column: Any, is_id: bool) -> Any:
    """Turn Arrow's decimals into floats. Ids that pandas would round become text instead."""
    from pyarrow import types

    if types.is_decimal(column.type):
        return column.cast("string") if is_id else column.cast("string").cast("float64")
    if is_id and types.is_integer(column.type) and column.null_count:
        return column.cast("string")
    return column


def plain_cells(cells: pd.Series, subject: str = "", *, is_id: bool = False) -> pd.Series:
    """Give a column whose cells are all single values, or refuse it. An id may be a tuple.

    Lists, dicts and other objects would be read as their text, and what they hold would be lost.
    """
    cells = without_arrow_text(cells)
    if not (marked := _objects(cells, (*_VALUES, tuple) if is_id else _VALUES)).any():
        return cells
    first = int(marked.argmax())
    place = cells.index[first]
    row = f"{place[1]} of {place[0]}" if cells.index.nlevels == 2 else place
    raise InputError(
        f"{subject or f'The column {quote(cells.name)}'} holds objects in "
        f"{counted(int(marked.sum()), 'row')}, first a {type(cells.iloc[first]).__name__} in row "
        f"{row}, which is not a number, text or a date. Give each cell one plain value, and spread "
        "a list or a dict over columns of its own."
    )


def _objects(cells: pd.Series, allowed: tuple[type, ...]) -> Bools:
    if isinstance(cells.dtype, pd.CategoricalDtype):
        by_level = _objects(cells.cat.categories.to_series(), allowed)
        return np.append(by_level, False)[cells.cat.codes.to_numpy()]
    if cells.dtype.kind in "OVc" and infer_dtype(cells, skipna=True) != "string":
        values = cells.to_numpy(dtype=object)
        if refused := {kind for kind in set(map(type, values)) if not issubclass(kind, allowed)}:
            return np.array([type(cell) in refused for cell in values])
    return np.zeros(len(cells), dtype=bool)
