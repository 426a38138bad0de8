"""What each label means, settled once for the whole data set.

A partition may hold one arm only, or only the levels of a text that look like numbers. So the
labels of all partitions are counted, and the usual readers decide on those counts.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from cspi.arrays import Ints
from cspi.cells.labels import distinct
from cspi.data import faults
from cspi.data.arms import Arms, parse_arms
from cspi.data.columns import Columns
from cspi.data.covariates import parse_covariate, two_spellings
from cspi.data.faults import Fault
from cspi.data.origin import Origin, subject_of
from cspi.data.values import read_numbers, read_score
from cspi.policy.scales import as_given, scale_of
from cspi.tasks.partitioned.labels import Labels, numeric_uses
from cspi.tasks.tables.decimals import by_common_mark
from cspi.text import quote


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """Each Series gives the typed value of a column's labels, which are its index.

    Attributes:
        arms: As if each of the `arm_labels` were a row.
        numbers: For columns such as the outcome, where they are stored as text. A score may
            come out as dates or ordered categories.
        groups: New spellings for ids such as "NA", which one partition could take for blanks.
    """

    arm_labels: pd.Index
    arms: Arms
    numbers: Mapping[str, pd.Series]
    covariates: Mapping[str, pd.Series]
    groups: Mapping[str, dict[str, str]]
    faults: tuple[Fault, ...]
    warnings: tuple[str, ...]

    def levels_of(self, score: str) -> tuple[str, ...] | None:
        scale = scale_of(self.numbers[score]) if score in self.numbers else None
        return (scale and scale.levels) or None

    def arms_of(self, cells: pd.Series) -> Arms:
        arms, at = self.arms, _positions(cells, self.arm_labels)
        return replace(
            arms,
            values=np.append(arms.values, np.nan)[at],
            missing=np.append(arms.missing, True)[at],
            other=np.append(arms.other, False)[at],
        )


def vocabulary_of(
    columns: Columns, schema: pa.Schema, seen: Labels, orders: Mapping[str, Sequence[str]]
) -> Vocabulary:
    """Read each column's labels, as if every row that holds them were here.

    `orders` has the categories of the scores that are stored as ordered ones.
    """
    counts = seen.rows
    by_column = {name: pd.Index(list(own), dtype="str").to_series() for name, own in counts.items()}
    encoded = {name for name in counts if pa.types.is_dictionary(schema.field(name).type)}
    plain = counts.keys() - encoded - set(columns.text)
    by_column |= by_common_mark({name: by_column[name] for name in plain})

    def labels_of(name: str) -> tuple[pd.Series, Origin]:
        return by_column[name], Origin(repeats=np.array(list(counts[name].values()), dtype=int))

    arm_labels, origin = labels_of(columns.treatment)
    subject = subject_of("treatment", columns.treatment)
    arms = parse_arms(arm_labels, subject, columns.treated, columns.control, origin.repeats)
    if arms.other_counts:
        units = np.array([seen.units[label] for label in arm_labels])
        arms = parse_arms(arm_labels, subject, columns.treated, columns.control, units)
    arms = replace(arms, names=tuple(seen.as_stored.get(str(name), name) for name in arms.names))
    found = [Fault("unclear_arms", detail=problem) for problem in arms.problems]
    numbers, covariates, warnings = {}, {}, []
    for role, name in numeric_uses(columns):
        if name in counts:
            labels, origin = labels_of(name)
            if name in orders:
                labels = labels.astype(pd.CategoricalDtype(list(orders[name]), ordered=True))
            is_score = role in ("score", "challenger")
            levels = columns.levels if role == "score" else None
            scale = scale_of(labels, levels) if is_score else None
            values, flaws = read_score(labels, scale) if is_score else read_numbers(labels)
            del flaws["missing"]  # The partitions find blanks, and say in which rows.
            found += faults.located(subject_of(role, name), flaws, origin, labels)
            numbers[name] = pd.Series(as_given(values, scale)).set_axis(labels.index)
    for name in filter(counts.__contains__, columns.covariates):
        labels, origin = labels_of(name)
        if name in encoded:
            labels = labels.astype("category")
        covariates[name], more = parse_covariate(labels, name, origin)
        found += faults.in_covariates(covariates[name].to_frame(name), origin)
        warnings += more
    respelled = {}
    for (role, name), groups in seen.groups.items():
        warnings += two_spellings(subject_of(role, name), groups.first)
        if groups.are_names and groups.words:
            respelled[name] = {word: quote(word.strip()) for word in groups.words}
    return Vocabulary(
        arm_labels.index, arms, numbers, covariates, respelled, tuple(found), tuple(warnings)
    )


def translate(cells: pd.Series, meaning: pd.Series) -> pd.Series:
    values = meaning.array.take(_positions(cells, meaning.index), allow_fill=True)
    return pd.Series(values, index=cells.index, dtype=meaning.dtype)


def _positions(cells: pd.Series, known: pd.Index) -> Ints:
    """Each cell's place among the known labels, or -1 for a blank."""
    codes, labels = distinct(cells)
    return np.append(known.get_indexer(pd.Index(labels, dtype="str")), -1)[codes]
