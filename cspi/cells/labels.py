"""One column as text: labels and ids."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_float_dtype, is_integer_dtype

from cspi.arrays import Bools, Ints

# What R, Stata, SAS, databases, spreadsheets and people write for "no value".
MISSING_WORDS = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", ".", "-", "–", "—", "?"}
)
_SCIENTIFIC = r"[0-9][.,][0-9]+[eE]\+[0-9]+"  # how a spreadsheet saves a long id: 1.23457E+18
_SPREADSHEET_LIMIT = 1e15
_ARROW_TEXT = {
    **dict.fromkeys(("string", "large_string", "string_view"), "large_string"),
    "binary_view": "large_binary",
}


def without_arrow_text(values: pd.Series) -> pd.Series:
    """Pandas can hold Arrow's view types, but fails on almost any use of them."""
    if not isinstance(values.dtype, pd.ArrowDtype):
        return values
    if (kind := _ARROW_TEXT.get(str(values.dtype.pyarrow_dtype))) is None:
        return values
    return as_text(values.array.__arrow_array__().cast(kind).to_pandas().set_axis(values.index))


def as_text(values: pd.Series) -> pd.Series:
    """Each value as text, unchanged if it is text already. The number 12.0 gives "12"."""
    if isinstance(values.dtype, pd.StringDtype):
        return values.astype("str")
    if values.dtype == object:
        cells = values.where(values.notna(), None)
        return pd.Series([_spell(cell) for cell in cells], index=values.index, dtype="str")
    codes, labels = distinct(values)
    return pd.Series(pd.array(labels, dtype="str").take(codes, allow_fill=True), values.index)


def distinct(values: pd.Series) -> tuple[Ints, list[str]]:
    """Each row's code (-1 if it has no value) and each code's text."""
    nested = isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind == "O"
    if nested or values.dtype == object:
        values = as_text(values.astype(object))  # cells may be unhashable, and True would equal 1
    codes, levels = pd.factorize(values)
    return codes, [str(_spell(level)) for level in levels.tolist()]


def parse_ids(values: pd.Series) -> pd.Series:
    """Ids as trimmed text, with NaN where one is missing or has lost digits (`rounded_ids`)."""
    if is_integer_dtype(values.dtype):
        return values.astype("str")
    ids = as_text(values).str.strip()
    absent = ids.isna() | (ids == "")
    # "NA" is a missing id among numbers, but Namibia among countries.
    wordy = ids.str.lower().isin(MISSING_WORDS)
    if ids[~(absent | wordy)].str.contains(r"\d").all():
        absent |= wordy
    return ids.mask(absent | rounded_ids(values))


def parse_groups(values: pd.Series) -> pd.Series:
    """Ids that are only compared with each other. Numbers need no text, and "12.0" equals "12"."""
    if is_integer_dtype(values.dtype):
        return values
    if is_float_dtype(values.dtype):
        return values.mask(rounded_ids(values))
    return parse_ids(values).str.replace(r"^([0-9]+)\.0$", r"\1", regex=True)


def rounded_ids(values: pd.Series) -> Bools:
    """Ids that passed through a float too short for them, so that neighbours have merged."""
    if is_float_dtype(values.dtype):
        with np.errstate(invalid="ignore"):
            sizes = np.abs(values.to_numpy(na_value=np.nan))
            return np.asarray(np.isinf(sizes) | (np.spacing(sizes) > 1))
    if values.dtype == object:
        return np.array([_is_rounded(cell) for cell in values], dtype=bool)
    if isinstance(values.dtype, pd.StringDtype):
        return values.str.fullmatch(_SCIENTIFIC, na=False).to_numpy(dtype=bool)
    return np.zeros(len(values), dtype=bool)


def _is_rounded(cell: object) -> bool:
    if isinstance(cell, float):
        return abs(cell) >= _SPREADSHEET_LIMIT
    return isinstance(cell, str) and re.fullmatch(_SCIENTIFIC, cell) is not None


def _spell(cell: Any) -> str | None:
    if cell is None:
        return None
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
