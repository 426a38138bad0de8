"""What each label means, settled once for the whole data set.

A partition may hold one arm only, or only the levels of a text that look like numbers. So the
labels of all partitions are counted, and the usual readers decide on a miniature of each column.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from cspi.data import requirements
from cspi.data.arms import parse_arms
from cspi.data.columns import Columns
from cspi.data.covariates import parse_covariate
from cspi.data.labels import distinct
from cspi.data.numbers import parse_numbers
from cspi.data.required import subject_of
from cspi.errors import InputError
from cspi.tasks.partitioned.parts import Placed
from cspi.text import quote

MAX_LABELS = 100_000
OTHER_ARM = -1.0

_MINIATURE_ROWS = 100_000
_MINIATURE_COUNT = re.compile(r" \(n = [\d,]+\)")


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """Each Series gives the typed value of a column's labels, which are its index.

    Attributes:
        arms: 1, 0, `OTHER_ARM`, or NaN for a label that means "missing".
        numbers: For columns such as the outcome, where they are stored as text.
    """

    arms: pd.Series
    other_arms: Mapping[str, int]
    numbers: Mapping[str, pd.Series]
    covariates: Mapping[str, pd.Series]
    problems: tuple[str, ...]
    warnings: tuple[str, ...]


def labelled_columns(columns: Columns, schema: pa.Schema) -> list[str]:
    """The treatment, and every other column but the ids that is stored as text."""
    named = [name for _, name in _numeric_uses(columns)] + list(columns.covariates)
    text = [name for name in named if _is_text(schema.field(name).type)]
    return list(dict.fromkeys([columns.treatment, *text]))


def count_labels(name: str, cells: pd.Series) -> Counter[str]:
    codes, labels = distinct(cells)
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    return within_limit(name, Counter(dict(zip(labels, counts.tolist(), strict=True))))


def within_limit(name: str, counts: Counter[str]) -> Counter[str]:
    if len(counts) > MAX_LABELS:
        raise InputError(
            f"The column {quote(name)} has more than {MAX_LABELS:,} different labels, the limit "
            "for a partitioned review. Store numbers and dates as such, and group rare labels."
        )
    return counts


def learn(columns: Columns, schema: pa.Schema, counts: Mapping[str, Counter[str]]) -> Vocabulary:
    origin, problems, warnings = Placed(), [], []
    treatment = counts[columns.treatment]
    cells, subject = _miniature(treatment), subject_of(("treatment", columns.treatment))
    arms = parse_arms(cells, subject, columns.treated, columns.control)
    exact = treatment.total() <= _MINIATURE_ROWS
    problems += [text if exact else _MINIATURE_COUNT.sub("", text) for text in arms.problems]
    meaning = _by_label(cells, pd.Series(np.where(arms.other, OTHER_ARM, arms.values)))
    others = {label: treatment[label] for label in meaning.index[meaning == OTHER_ARM]}

    numbers, covariates = {}, {}
    for use in _numeric_uses(columns):
        if use[1] in counts:
            cells = _miniature(counts[use[1]])
            read = parse_numbers(cells)
            problems += requirements.readable(subject_of(use), cells, read, origin)
            numbers[use[1]] = _by_label(cells, pd.Series(read.values))
    for name in filter(counts.__contains__, columns.covariates):
        cells = _miniature(counts[name])
        is_categorical = pa.types.is_dictionary(schema.field(name).type)
        typed, doubts = parse_covariate(
            cells.astype("category") if is_categorical else cells, name, origin
        )
        problems += requirements.bounded_covariates(typed.to_frame(name), origin)
        warnings += doubts
        covariates[name] = _by_label(cells, typed)
    return Vocabulary(meaning, others, numbers, covariates, tuple(problems), tuple(warnings))


def translate(cells: pd.Series, meaning: pd.Series) -> pd.Series:
    codes, labels = distinct(cells)
    positions = np.append(meaning.index.get_indexer(pd.Index(labels, dtype="str")), -1)[codes]
    values = meaning.array.take(positions, allow_fill=True)
    return pd.Series(values, index=cells.index, dtype=meaning.dtype)


def _numeric_uses(columns: Columns) -> list[tuple[str, str]]:
    return [use for use in columns.uses() if use[0] not in ("treatment", "cluster", "unit_id")]


def _is_text(kind: pa.DataType) -> bool:
    types = pa.types
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    moments = (types.is_timestamp, types.is_date, types.is_duration)
    return not any(holds(kind) for holds in (*numeric, *moments, types.is_null))


def _miniature(counts: Counter[str]) -> pd.Series:
    """Every label, in about its true proportion."""
    scale = min(1.0, _MINIATURE_ROWS / max(counts.total(), 1))
    copies = [math.ceil(count * scale) for count in counts.values()]
    return pd.Series(list(counts), dtype="str").repeat(copies).reset_index(drop=True)


def _by_label(cells: pd.Series, typed: pd.Series) -> pd.Series:
    return typed.set_axis(pd.Index(cells))[~cells.duplicated().to_numpy()]
