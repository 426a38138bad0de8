"""A hash of a table's content.

It is taken over a layout defined here, not over any library's memory, so that it outlives library
versions. Records hold these hashes: a change to the layout would make every one of them stale.
"""

import hashlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from cspi.cells.labels import as_text
from cspi.cells.numbers import holds_numbers, parse_numbers

_ROWS = 1 << 18
_EXACT_IN_A_FLOAT = 2**53


def content_hash(frame: pd.DataFrame, padded_keys: Collection[str] = ()) -> str:
    """SHA-256 over each column's name, kind and values, in order.

    `padded_keys` are ids from folder names, such as 007. Records hash them without their zeros.
    """
    digest = hashlib.sha256()
    for name, cells in frame.items():
        values = _unpadded(cells) if name in padded_keys else cells
        kind = _kind(values)
        label = str(name).encode()
        digest.update(b"%d:%b:%b:%d:" % (len(label), label, kind.encode(), len(values)))
        for start in range(0, len(values), _ROWS):
            for piece in _LAYOUTS[kind](values.iloc[start : start + _ROWS]):
                digest.update(piece.data)
    return digest.hexdigest()


def _unpadded(key: pd.Series) -> pd.Series:
    """As whole-number ids are read from a file: numbers, or text if any is missing."""
    numbers = key.astype("int64[pyarrow]")
    return numbers.astype("str") if numbers.hasnans else numbers


def _kind(values: pd.Series) -> str:
    if values.dtype.kind in "iu" and max(int(values.max()), -int(values.min())) > _EXACT_IN_A_FLOAT:
        return "text"
    if values.dtype.kind == "M":
        return "time"
    return "number" if holds_numbers(values) else "text"


def _numbers(values: pd.Series) -> Iterator[NDArray[Any]]:
    """Little-endian doubles, with one pattern for NaN and one for zero."""
    numbers = parse_numbers(values).values + 0.0
    numbers[np.isnan(numbers)] = np.nan
    yield numbers.astype("<f8", copy=False)


def _times(values: pd.Series) -> Iterator[NDArray[Any]]:
    """Microseconds since 1970, in UTC."""
    moments = pd.to_datetime(values, utc=True).dt.tz_localize(None)
    yield moments.to_numpy().astype("datetime64[us]").astype("<i8")


def _texts(values: pd.Series) -> Iterator[NDArray[Any]]:
    """Each cell's length in bytes, then all their UTF-8. An empty cell equals a missing one."""
    quick = values.dtype.kind in "iu" or (
        isinstance(values.dtype, pd.CategoricalDtype) and values.cat.categories.dtype == "str"
    )
    text = pa.array(values if quick else as_text(values)).cast(pa.large_string()).fill_null("")
    text = text.combine_chunks() if isinstance(text, pa.ChunkedArray) else text
    lengths = pc.binary_length(text).to_numpy()
    yield lengths.astype("<i8")
    if size := int(lengths.sum()):
        _, offsets, data = text.buffers()
        start = np.frombuffer(offsets, np.int64)[text.offset]
        yield np.frombuffer(data, np.uint8)[start : start + size]


_LAYOUTS = {"number": _numbers, "time": _times, "text": _texts}
