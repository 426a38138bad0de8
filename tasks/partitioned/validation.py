"""The validation of a partitioned data set: its values on the workers, then its health."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from cspi.data.origin import Origin
from cspi.expectations import Validation, load_suite, validate
from cspi.health import Finding
from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.health import PARTITIONS_CHECK, examine
from cspi.tasks.partitioned.posing import LANDMARKS_IN_A_RANGE, Whole, pose_whole
from cspi.tasks.partitioned.survey import Profile, survey
from cspi.tasks.partitioned.workers import Workers
from cspi.tasks.record.model import DataSummary
from cspi.text import counted


@dataclass(frozen=True, eq=False)
class DataValidation(Validation):
    """A validation with the data that it is of, as either backend gives it for the record.

    Attributes:
        config: Names the columns as the data spells them.
        rows_sha256: The hash of the columns that bear on the answer, for the error budget.
    """

    config: Config
    summary: DataSummary
    rows_sha256: str


@dataclass(frozen=True, eq=False)
class Valid:
    """The partitions that hold rows to review, with their profiles and the question."""

    data: Dataset
    profiles: Sequence[Profile]
    whole: Whole


def check_partitions(workers: Workers, data: Dataset) -> tuple[DataValidation, Valid | None]:
    """Validate the data set. Bad data never raises: a finding says stop."""
    config, labels = data.config, data.reader.vocabulary
    step = max(1, data.group_rows // LANDMARKS_IN_A_RANGE)
    job = partial(survey, data.reader, data.user_suite, step)
    surveys = workers.run_each("partitions validated", job, data.partitions)
    parts, profiles = [s.inspection for s in surveys], [s.profile for s in surveys if s.profile]
    filled = [part for part, item in zip(data.partitions, surveys, strict=True) if item.profile]
    data = replace(data, partitions=filled)

    headcount = sum((part.headcount for part in parts[1:]), start=parts[0].headcount)
    origin = Origin(config.columns.roles, warnings=labels.warnings)
    origin = headcount.account(origin, labels.other_arms)
    cut = f"The rows were read in {counted(len(parts), 'partition')}."
    validation, whole = validate(
        parts,
        origin,
        partial(pose_whole, workers, data, profiles),
        partial(examine, workers, data, profiles),
        user_suite=load_suite(data.user_suite) if data.user_suite else None,
        label_faults=labels.faults,
        known=[Finding(PARTITIONS_CHECK, "pass", cut, "partitioned", {"partitions": len(parts)})],
    )
    has_clusters = config.columns.cluster is not None
    summary = DataSummary(
        description=config.source.description,
        sha256=_hash_of(item.sha256 for item in surveys),
        rows_used=int(headcount.kept.sum()),
        rows_dropped=origin.rows_dropped,
        rows_treated=int(headcount.kept[1]),
        clusters=sum(profile.units for profile in profiles) if has_clusters and whole else None,
        notes=(*data.notes, *origin.notes),
    )
    rows_sha256 = _hash_of(item.rows_sha256 for item in surveys)
    result = DataValidation(config, summary, rows_sha256, **vars(validation))
    return result, Valid(data, profiles, whole) if whole else None


def _hash_of(hashes: Iterable[str]) -> str:
    return hashlib.sha256("".join(hashes).encode()).hexdigest()
