"""The first full pass: each partition is hashed, validated and summed up in a few numbers."""

import gc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import pandas as pd

from cspi.arrays import Floats
from cspi.data.experiment import Experiment, part_of
from cspi.data.facts import total
from cspi.data.origin import Origin
from cspi.design.overlap import units_by_arm
from cspi.design.question import has_cost
from cspi.estimation.nuisance.features import Encoding, commonest, feature_columns
from cspi.expectations import Inspection, inspect_rows, load_suite
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.tables.digest import content_hash
from cspi.tasks.tables.folders import padded_keys
from cspi.tasks.tables.window import period_of

_CELLS_WORTH_FREEING = 100_000


@dataclass(frozen=True, eq=False)
class Profile:
    """What the later passes need to know of a partition's valid rows.

    Attributes:
        units: The number of rows, or of clusters.
        units_by_arm: For each arm, the units that are outside it and those in it.
        features: For text, the count of each level; for numbers, their sum, count and blanks.
    """

    rows: int
    units: int
    units_by_arm: Floats
    has_cost: bool
    least_outcome: float
    features: Mapping[str, "pd.Series[int] | Floats"]


@dataclass(frozen=True, eq=False)
class Survey:
    """One partition's hashes and inspection, and its profile if it has rows and no fault.

    `sha256` covers every column that was read, and `rows_sha256` those that bear on the answer.
    """

    sha256: str
    rows_sha256: str
    inspection: Inspection
    profile: Profile | None
    period: tuple[datetime, ...]


def survey(reader: Reader, user_suite: str | None, partition: Partition) -> Survey:
    found = _survey(reader, user_suite, partition)
    if (partition.stop - partition.start) * len(reader.stored.schema) > _CELLS_WORTH_FREEING:
        gc.collect()  # Great Expectations leaves the rows in reference cycles, which fill a worker.
    return found


def _survey(reader: Reader, user_suite: str | None, partition: Partition) -> Survey:
    raw = reader.stored.read(partition, reader.stored.schema.names)
    parsed = reader.parse(raw)
    is_valid = parsed.headcount.kept.any() and not parsed.faults
    padded = padded_keys(reader.stored.schema, reader.columns.text)
    sha256, needed = content_hash(raw, padded), reader.columns.needed
    return Survey(
        sha256=sha256,
        rows_sha256=sha256 if list(raw) == needed else content_hash(raw[needed], padded),
        inspection=inspect_rows(parsed, load_suite(user_suite) if user_suite else None, raw),
        profile=profile_of(part_of(parsed.fields)) if is_valid else None,
        period=period_of(raw, reader.columns.time_column),
    )


def encoding_of(profiles: Sequence[Profile], origin: Origin) -> Encoding:
    """The encoding of the features that a review in memory would learn from all the rows."""
    names, levels, fill = tuple(profiles[0].features), {}, {}
    for position, name in enumerate(names):
        found = total([profile.features[name] for profile in profiles])
        if isinstance(found, pd.Series):
            levels[position] = commonest(found)
            continue
        amount, count, blanks = found
        if blanks:
            fill[position] = float(amount / count) if count else 0.0
    return Encoding(names, levels, fill, origin.orders)


def profile_of(experiment: Experiment) -> Profile:
    in_arm = (experiment.arm == arm for arm in range(len(experiment.origin.labels)))
    by_arm = [units_by_arm(part_of(vars(experiment) | {"treatment": rows})) for rows in in_arm]
    return Profile(
        rows=len(experiment),
        units=round(by_arm[1].sum()),
        units_by_arm=np.array(by_arm),
        has_cost=has_cost(experiment),
        least_outcome=float(experiment.outcome.min()),
        features={name: _feature_totals(column) for name, column in feature_columns(experiment)},
    )


def _feature_totals(column: pd.Series) -> "pd.Series[int] | Floats":
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.value_counts(sort=False)
    return np.array([column.astype(float).sum(), column.count(), column.isna().sum()])
