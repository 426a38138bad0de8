"""What every reader is asked for, and what it gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from cspi.data.columns import check_width
from cspi.tasks.tables.source import Source
from cspi.text import Header, fold

Pick = Callable[[list[str]], Sequence[str]]

_NUMERIC = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


@dataclass(frozen=True)
class Request:
    """What to read. The attributes are the arguments of `read_table`."""

    source: Source
    pick: Pick
    text: Sequence[str]
    optional: Pick | None = None

    def positions(self, header: list[str]) -> dict[str, int]:
        """Where the columns to read are. Raises InputError if this header lacks any."""
        check_width(len(header))
        known = Header(header)
        picked = [*self.pick(header), *(self.optional(header) if self.optional else ())]
        names = [known.find(name, "needed") for name in picked]
        if self.source.time_column is not None:
            names.append(known.find(self.source.time_column, "time"))
        position = {name: at for at, name in enumerate(header)}
        return {name: position[name] for name in names}

    def keeps_text(self, name: str) -> bool:
        return fold(name) in map(fold, self.text)

    def column(self, name: str, cells: Sequence[Any]) -> pd.Series:
        """A column from Python values, typed only where that loses nothing."""
        values = pd.Series(cells, dtype=object)
        kind = infer_dtype(values, skipna=True)
        if kind == "string":
            return values.astype("str")
        if kind in _NUMERIC and not self.keeps_text(name):
            return values.astype(float)
        return values


@dataclass(frozen=True, eq=False)
class Part:
    """The picked columns of one file or query.

    Attributes:
        separator: None unless the source is delimited text.
        padded_keys: The ids that were read from folder names such as `site=007`.
    """

    columns: dict[str, pd.Series]
    row_numbers: pd.Index
    notes: Sequence[str] = ()
    separator: str | None = None
    decimal_comma: bool = False
    padded_keys: Sequence[str] = ()


def numbered(rows: int, first: int = 1) -> pd.Index:
    return pd.RangeIndex(first, first + rows)


def stacked(files: Sequence[str], row_numbers: Sequence[pd.Index]) -> pd.Index:
    """A (file, row number) pair for each row of several files."""
    file = np.repeat(np.arange(len(files), dtype=np.int32), [len(rows) for rows in row_numbers])
    row = np.concatenate([np.asarray(rows) for rows in row_numbers])
    levels: Any = [pd.Index(files), pd.RangeIndex(row.max(initial=0) + 1)]
    codes: Any = [file, row]
    return pd.MultiIndex(levels=levels, codes=codes, verify_integrity=False)
