"""What each label means, settled once for the whole data set.

A partition may hold one arm only, or only the levels of a text that look like numbers. So the
labels of all partitions are counted, and the usual readers decide on those counts.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from cspi.cells.frames import plain_cells
from cspi.cells.labels import distinct
from cspi.cells.numbers import parse_numbers
from cspi.data import faults
from cspi.data.arms import parse_arms, reversed_arms
from cspi.data.columns import Columns
from cspi.data.covariates import parse_covariate
from cspi.data.faults import Fault
from cspi.data.origin import Origin, subject_of
from cspi.errors import InputError
from cspi.text import quote

MAX_LABELS = 100_000
OTHER_ARM = -1.0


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
    faults: tuple[Fault, ...]
    warnings: tuple[str, ...]


def labelled_columns(columns: Columns, schema: pa.Schema) -> list[str]:
    """The treatment, and every other column but the ids that is stored as text."""
    named = [name for _, name in _numeric_uses(columns)] + list(columns.covariates)
    text = [name for name in named if _is_text(schema.field(name).type)]
    return list(dict.fromkeys([columns.treatment, *text]))


def count_labels(name: str, cells: pd.Series) -> Counter[str]:
    codes, labels = distinct(plain_cells(cells))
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
    """Read each column's labels, as if every row that holds them were here."""

    def labels_of(name: str) -> tuple[pd.Series, Origin]:
        labels = pd.Index(list(counts[name]), dtype="str")
        return labels.to_series(), Origin(repeats=np.array(list(counts[name].values()), dtype=int))

    labels, origin = labels_of(columns.treatment)
    subject = subject_of("treatment", columns.treatment)
    arms = parse_arms(labels, subject, columns.treated, columns.control, origin.repeats)
    meaning = pd.Series(np.where(arms.other, OTHER_ARM, arms.values), labels.index)
    found = [Fault("unclear_arms", detail=problem) for problem in arms.problems]
    numbers, covariates, warnings = {}, {}, reversed_arms(columns, arms.labels)
    for role, name in _numeric_uses(columns):
        if name in counts:
            labels, origin = labels_of(name)
            read = parse_numbers(labels)
            found += faults.located(subject_of(role, name), read.flaws, origin, labels)
            numbers[name] = pd.Series(read.values, labels.index)
    for name in filter(counts.__contains__, columns.covariates):
        labels, origin = labels_of(name)
        if pa.types.is_dictionary(schema.field(name).type):
            labels = labels.astype("category")
        covariates[name], more = parse_covariate(labels, name, origin)
        found += faults.in_covariates(covariates[name].to_frame(name), origin)
        warnings += more
    return Vocabulary(
        meaning, arms.other_counts, numbers, covariates, tuple(found), tuple(warnings)
    )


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
