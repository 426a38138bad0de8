"""One column as text: labels and ids."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_float_dtype, is_integer_dtype

from cspi.arrays import Bools, Ints

# What R, Stata, SAS, databases, spreadsheets and people write for "no value".
MISSING_WORDS = frozenset(
    {"", "na", "n/a", "#n/a", "<na>", "nan", "nat", "null", "none", "\\n", ".", "-", "–", "—", "?"}
)


def as_text(values: pd.Series) -> pd.Series:
    """Each value as text, unchanged if it is text already. The number 12.0 gives "12"."""
    if isinstance(values.dtype, pd.StringDtype):
        return values.astype("str")
    cells = values.astype(object).where(values.notna(), None)
    return pd.Series([_spell(cell) for cell in cells], index=values.index, dtype="str")


def distinct(values: pd.Series) -> tuple[Ints, list[str]]:
    """Each row's code (-1 if it has no value) and each code's text."""
    if values.dtype == object:
        values = as_text(values)  # cells may be unhashable, and True would equal 1
    codes, levels = pd.factorize(values)
    return codes, as_text(pd.Series(levels)).tolist()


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


def rounded_ids(values: pd.Series) -> Bools:
    """Floats so large that neighbouring whole numbers can no longer be told apart."""
    if values.dtype == object:
        values = pd.Series([v if isinstance(v, float) else 0.0 for v in values], dtype=float)
    if not is_float_dtype(values.dtype):
        return np.zeros(len(values), dtype=bool)
    with np.errstate(invalid="ignore"):
        sizes = np.abs(values.to_numpy(na_value=np.nan))
        return np.asarray(np.isinf(sizes) | (np.spacing(sizes) > 1))


def _spell(cell: Any) -> str | None:
    if cell is None:
        return None
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.decode(errors="backslashreplace") if isinstance(cell, bytes) else str(cell)
