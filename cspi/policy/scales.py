"""Scores that are dates or ordered categories, as the numbers that the statistics work with."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from cspi.arrays import Floats
from cspi.cells.dates import DAY_ZERO, as_days, look_like_dates
from cspi.cells.labels import MISSING_WORDS, distinct
from cspi.cells.numbers import Numbers, holds_numbers, parse_numbers
from cspi.errors import InputError
from cspi.policy.cutoffs import DATES, MILLISECONDS_IN_A_DAY, Scale
from cspi.text import fold, label_key, quote, tidy

_ROWS_TO_TELL_DATES = 100


def scale_of(cells: pd.Series, levels: Sequence[str] | None = None) -> Scale | None:
    """The scale of a score that is no number. `levels` states the order of its labels."""
    if levels:
        return Scale(tuple(map(tidy, levels)))
    if holds_numbers(cells):
        return None
    if isinstance(cells.dtype, pd.CategoricalDtype) and cells.cat.ordered:
        categories = cells.cat.categories.to_series()
        if infer_dtype(categories) in ("date", "datetime", "datetime64"):
            return DATES
        if not parse_numbers(categories).unreadable.any():
            return None
        return Scale(tuple(map(tidy, distinct(categories)[1])))
    if cells.dtype.kind == "M":
        return DATES
    labels = distinct(cells.dropna().head(_ROWS_TO_TELL_DATES))[1]
    is_date = [look_like_dates([label]) for label in labels if fold(label) not in MISSING_WORDS]
    return DATES if sum(is_date) > len(is_date) / 2 else None


def scale_of_any(cells: pd.Series) -> Scale | None:
    """A scale for a score whose order does not matter: any labels will do, if none is a number."""
    if (scale := scale_of(cells)) or holds_numbers(cells):
        return scale
    numbers = parse_numbers(cells)
    if not numbers.unreadable.any() or not np.isnan(numbers.values).all():
        return None
    return Scale(tuple(distinct(cells[numbers.unreadable])[1]))


def on_scale(cells: pd.Series, scale: Scale) -> Numbers:
    """Read cells as places on a scale. One that has none there is unreadable, even a number."""
    if not scale.levels and cells.dtype.kind == "M":
        nowhere = np.zeros(len(cells), dtype=bool)
        return Numbers(to_the_millisecond(as_days(cells)), nowhere, nowhere)
    codes, labels = distinct(cells)
    keys = list(map(label_key, labels))
    if scale.levels:
        places = np.array([scale.positions.get(key, np.nan) for key in keys], dtype=float)
    else:
        try:
            places = to_the_millisecond(as_days(pd.Series(labels, dtype="str")))
        except InputError as error:
            raise InputError(f"The score {quote(cells.name or 'score')} {error}") from None
    junk = np.isnan(places) & np.array([key not in MISSING_WORDS for key in keys], dtype=bool)
    unreadable = np.append(junk, False)[codes]
    return Numbers(np.append(places, np.nan)[codes], unreadable, np.zeros_like(unreadable))


def as_given(values: Floats, scale: Scale | None) -> Floats | pd.Series:
    """The reverse of `on_scale`."""
    if scale is None:
        return values
    if scale.levels:
        codes = np.nan_to_num(values, nan=-1).astype(np.intp)
        return pd.Series(pd.Categorical.from_codes(codes, pd.Index(scale.levels), ordered=True))
    elapsed = np.round(values * MILLISECONDS_IN_A_DAY).astype("timedelta64[ms]")
    return pd.Series(elapsed) + DAY_ZERO


def to_the_millisecond(days: Floats) -> Floats:
    """Round days so that a moment, once written out and read back, is exactly the same number."""
    return np.round(days * MILLISECONDS_IN_A_DAY) / MILLISECONDS_IN_A_DAY
