"""The labels in a data set's columns, counted a partition at a time."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa

from cspi.arrays import Floats
from cspi.cells.frames import plain_cells
from cspi.cells.labels import MISSING_WORDS, distinct, parse_groups, parse_ids
from cspi.cells.numbers import parse_numbers
from cspi.data.columns import LABEL_ROLES, Columns
from cspi.data.covariates import MOST_LABELS_COMPARED
from cspi.data.preparation import Units, Use
from cspi.errors import InputError
from cspi.text import Label, quote

MAX_LABELS = 100_000


@dataclass(frozen=True, eq=False)
class Groups:
    """What some partitions show of ids that are text, of which there may be too many to list.

    Attributes:
        first: The first ids.
        words: The cells that could mean "missing", such as "NA".
        are_names: Whether some ids are names and not numbers. Among names, "NA" is one too.
    """

    first: tuple[str, ...]
    words: frozenset[str]
    are_names: bool

    @classmethod
    def of(cls, cells: pd.Series) -> "Groups":
        labels = pd.Series(distinct(plain_cells(cells, is_id=True))[1], dtype="str")
        words = labels[labels.str.strip().str.lower().isin(MISSING_WORDS - {""})]
        are_names = parse_ids(pd.concat([pd.Series(["NA"]), labels])).notna().iloc[0]
        first = parse_groups(labels[:MOST_LABELS_COMPARED]).dropna().unique()
        return cls(tuple(first), frozenset(words), bool(are_names))

    def __add__(self, other: "Groups") -> "Groups":
        first = islice(dict.fromkeys(self.first + other.first), MOST_LABELS_COMPARED)
        return Groups(tuple(first), self.words | other.words, self.are_names or other.are_names)


@dataclass(frozen=True, eq=False)
class Labels:
    """The labels in some partitions.

    Attributes:
        rows: How many rows hold each label, by column.
        units: How many units have each label of the treatment.
        as_stored: The number or truth value behind each of those, unless it is stored as text.
    """

    rows: Mapping[str, Counter[str]]
    units: Counter[str] = field(default_factory=Counter)
    as_stored: Mapping[str, Label] = field(default_factory=dict)
    groups: Mapping[Use, Groups] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame, columns: Columns, schema: pa.Schema) -> "Labels":
        """`frame` has the `columns_to_count`."""
        rows = {name: _counted(name, frame[name]) for name in _labelled(columns, schema)}
        arms, as_stored = frame[columns.treatment], {}
        if arms.dtype.kind in "biuf":
            values = arms.dropna().unique().tolist()
            as_stored = dict(zip(rows[columns.treatment], values, strict=True))
        groups = {use: Groups.of(frame[use[1]]) for use in _text_groups(columns, schema)}
        units = _counted(columns.treatment, arms, units_by_row(frame, columns))
        return cls(rows, units, as_stored, groups)

    def __add__(self, other: "Labels") -> "Labels":
        return Labels(
            {name: _within_limit(name, own + other.rows[name]) for name, own in self.rows.items()},
            self.units + other.units,
            {**other.as_stored, **self.as_stored},
            {use: own + other.groups[use] for use, own in self.groups.items()},
        )


def columns_to_count(columns: Columns, schema: pa.Schema) -> list[str]:
    shape = columns.count or columns.trials or (columns.combine and columns.unit_id)
    groups = [name for _, name in _text_groups(columns, schema)]
    return [*_labelled(columns, schema), *groups, *filter(None, [shape])]


def units_by_row(frame: pd.DataFrame, columns: Columns) -> Floats:
    """How many units each row stands for. A combined unit counts at its first, if in one arm."""
    if size := columns.count or columns.trials:
        return np.nan_to_num(parse_numbers(plain_cells(frame[size])).values).clip(0, 1e15)
    if not columns.combine:
        return np.ones(len(frame))
    units = Units.of(parse_groups(plain_cells(frame[str(columns.unit_id)], is_id=True)))
    in_one_arm = ~units.differ(distinct(frame[columns.treatment])[0])
    return np.bincount(units.first, in_one_arm[units.first], len(frame)).astype(float)


def numeric_uses(columns: Columns) -> list[Use]:
    return [use for use in columns.uses() if use[0] not in LABEL_ROLES]


def _labelled(columns: Columns, schema: pa.Schema) -> list[str]:
    """The treatment, and every other column but the ids that is stored as text."""
    named = [name for _, name in numeric_uses(columns)] + list(columns.covariates)
    text = [name for name in named if _is_text(schema.field(name).type)]
    return list(dict.fromkeys([columns.treatment, *text]))


def _text_groups(columns: Columns, schema: pa.Schema) -> list[Use]:
    roles = ("cluster", "stratum", "unit_id") if columns.combine else ("cluster", "stratum")
    uses = (use for use in columns.uses() if use[0] in roles)
    return [use for use in uses if _is_text(schema.field(use[1]).type)]


def _counted(name: str, cells: pd.Series, sizes: Floats | None = None) -> Counter[str]:
    codes, labels = distinct(plain_cells(cells))
    counts = map(int, np.bincount(codes + 1, sizes, len(labels) + 1)[1:])
    return _within_limit(name, Counter(dict(zip(labels, counts, strict=True))))


def _within_limit(name: str, counts: Counter[str]) -> Counter[str]:
    if len(counts) > MAX_LABELS:
        raise InputError(
            f"The column {quote(name)} has more than {MAX_LABELS:,} different labels, the limit "
            "for a partitioned review. Store numbers and dates as such, and group rare labels."
        )
    return counts


def _is_text(kind: pa.DataType) -> bool:
    types = pa.types
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    moments = (types.is_timestamp, types.is_date, types.is_duration)
    return not any(holds(kind) for holds in (*numeric, *moments, types.is_null))
