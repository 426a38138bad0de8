"""Covariates as the learners take them: plain numbers, or categories of text."""

from collections.abc import Iterable
from itertools import islice

import numpy as np
import pandas as pd

from cspi.cells.dates import as_days, look_like_dates
from cspi.cells.labels import distinct
from cspi.cells.numbers import holds_numbers, parse_numbers
from cspi.data.origin import Origin, subject_of
from cspi.errors import InputError
from cspi.policy.cutoffs import DATES
from cspi.policy.scales import scale_of
from cspi.text import fold, lookalikes, quote, tidy

# A column with this share of numbers, and this many different ones, is a measure with typos.
_NUMERIC_SHARE = 0.9
_NUMERIC_LEVELS = 10
MOST_LABELS_COMPARED = 10_000


def parse_covariate(values: pd.Series, name: str, origin: Origin) -> tuple[pd.Series, list[str]]:
    """The typed column and any warnings. No cell is refused: covariates only lend precision."""
    subject = subject_of("covariate", name)
    typed, warnings = _typed(values, subject, origin)
    if isinstance(typed.dtype, pd.CategoricalDtype):
        warnings += two_spellings(subject, typed.cat.categories)
    return typed, warnings


def holds_dates(cells: pd.Series, typed: pd.Series) -> bool:
    """Whether the numbers that a covariate's cells became are days."""
    return holds_numbers(typed) and scale_of(cells) == DATES


def two_spellings(subject: str, labels: Iterable[object]) -> list[str]:
    """A warning if some label seems to be spelled in two ways, which splits its rows in two."""
    pairs = lookalikes(map(str, islice(labels, MOST_LABELS_COMPARED)))
    return [
        f"{subject} has both {quote(one)} and {quote(other)}, which count as different labels. If "
        "they are one, spell it in one way."
        for one, other in islice(pairs, 1)
    ]


def two_spellings_of_ids(subject: str, ids: pd.Series) -> list[str]:
    return [] if holds_numbers(ids) else two_spellings(subject, ids.dropna().unique())


def _typed(values: pd.Series, subject: str, origin: Origin) -> tuple[pd.Series, list[str]]:
    if holds_numbers(values):
        plain = isinstance(values.dtype, np.dtype)
        return values if plain else _like(values, parse_numbers(values).values), []
    if values.dtype.kind in "mM":
        return _like(values, as_days(values)), []
    codes, labels = distinct(values)
    categories = _like(values, _categories(codes, labels))
    if isinstance(values.dtype, pd.CategoricalDtype):
        return categories, []
    if look_like_dates(labels):
        try:
            return _like(values, as_days(values)), []
        except InputError as error:
            return categories, [f"{subject} was read as text: it {error}"]
    numbers = parse_numbers(values)
    if numbers.ambiguous.any() and not numbers.unreadable.any():
        example = quote(values[numbers.ambiguous].iloc[0])
        doubt = f"the comma in {example} could mark decimals or thousands"
        return categories, [f"{subject} was read as text: {doubt}."]
    if not numbers.unreadable.any():
        return _like(values, numbers.values), []
    is_read, typos = ~np.isnan(numbers.values), origin.find(numbers.unreadable, values)
    read = origin.find(is_read).count
    levels = len(pd.unique(numbers.values[is_read]))
    if read / (read + typos.count) < _NUMERIC_SHARE or levels < _NUMERIC_LEVELS:
        return categories, []
    return _like(values, numbers.values), [
        f"{subject} is not a number in {typos}, such as {typos.example}. Those cells count as "
        "missing."
    ]


def _like(values: pd.Series, typed: "np.ndarray | pd.Categorical") -> pd.Series:
    return pd.Series(typed, index=values.index, copy=False)


def _categories(codes: np.ndarray, labels: list[str]) -> pd.Categorical:
    """One sorted category for each label, whatever its padding and case."""
    keys = [fold(label) for label in labels]
    spelling = {
        key: tidy(label) for key, label in zip(keys[::-1], labels[::-1], strict=True) if key
    }
    position = {key: at for at, key in enumerate(sorted(spelling))}
    recoded = np.array([position.get(key, -1) for key in keys] + [-1])[codes]
    names = pd.Index([spelling[key] for key in position], dtype="str")
    return pd.Categorical.from_codes(recoded, categories=names)
