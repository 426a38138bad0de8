"""One column as moments in time."""

import re

import numpy as np
import pandas as pd
from pandas.api.types import is_datetime64_any_dtype

from cspi.arrays import Floats
from cspi.cells.labels import MISSING_WORDS, as_text
from cspi.errors import InputError
from cspi.text import quote

# Days count as in a spreadsheet, so that a date and its serial number are the same value.
DAY_ZERO = pd.Timestamp("1899-12-30", tz="UTC").as_unit("us")
_SECONDS_IN_A_DAY = 86_400
_YEAR_FIRST = r"\d{4}[-/.]\d\d?[-/.]\d\d?"
_YEAR_LAST = r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})"
_MONTH = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NAMED = rf"(?:\d\d?[- ]{_MONTH}|{_MONTH} \d\d?),?[- ]\d{{4}}"
_DATE = rf"(?i)(?:{_YEAR_FIRST}|{_YEAR_LAST}|{_NAMED})(?:[ T].*)?"


def parse_dates(values: pd.Series) -> pd.Series:
    """Moments in UTC, which is also the zone of those that name none. NaT where there is no date.

    Raises InputError when nothing in the column shows whether the day or the month comes first.
    """
    if is_datetime64_any_dtype(values.dtype):
        return pd.to_datetime(values, utc=True)
    text = as_text(values).str.strip()
    # Pandas would read UTC+2 as POSIX does: two hours behind.
    text = text.str.replace(r"(?i)\s*(?:UTC|GMT)([+-]\d)", r" \1", regex=True)
    text = _year_first(text.where(text.str.fullmatch(_DATE)))
    moments = pd.to_datetime(text, format="ISO8601", utc=True, errors="coerce").dt.as_unit("us")
    other = moments.isna() & text.notna()
    if other.any():
        rest = pd.to_datetime(text[other], format="mixed", utc=True, errors="coerce")
        moments[other] = rest.dt.as_unit("us")
    return moments


def as_days(values: pd.Series) -> Floats:
    """Count moments or durations in days, with NaN where there is none."""
    if values.dtype.kind == "m":
        elapsed = values.astype("timedelta64[us]")
    else:
        elapsed = parse_dates(values).dt.as_unit("us") - DAY_ZERO
    return np.asarray(elapsed.dt.total_seconds().to_numpy() / _SECONDS_IN_A_DAY)


def look_like_dates(labels: list[str]) -> bool:
    filled = [label.strip() for label in labels if label.strip().lower() not in MISSING_WORDS]
    return bool(filled) and all(re.fullmatch(_DATE, label) for label in filled)


def _year_first(text: pd.Series) -> pd.Series:
    year_last = text[text.str.match(_YEAR_LAST)].drop_duplicates()
    parts = year_last.str.extract(_YEAR_LAST).astype(int)
    day_first, month_first = (parts[0] > 12).any(), (parts[1] > 12).any()
    unclear = year_last[parts[0] != parts[1]]
    if day_first == month_first and len(unclear):
        raise InputError(
            f"has dates such as {quote(unclear.iloc[0])}, which could have the day or the month "
            "first. Write them as year-month-day."
        )
    return text.str.replace(f"^{_YEAR_LAST}", r"\3-\2-\1" if day_first else r"\3-\1-\2", regex=True)
