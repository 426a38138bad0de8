"""The validation of a partitioned data set: its values on the workers, then its health."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

from cspi.data.experiment import part_of
from cspi.data.facts import total
from cspi.data.origin import subject_of
from cspi.expectations import Validation, load_suite, validate
from cspi.health import Finding
from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.grouping import Parted, cluster_ids, parted, unit_ids
from cspi.tasks.partitioned.health import examine
from cspi.tasks.partitioned.posing import Posed, pose_whole
from cspi.tasks.partitioned.survey import survey
from cspi.tasks.partitioned.workers import IN_ONE_PIECE, Workers
from cspi.tasks.record.model import DataSummary
from cspi.text import counted, quote

PARTITIONS_CHECK = "partitions"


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


def check_partitions(workers: Workers, data: Dataset) -> tuple[DataValidation, Posed | None]:
    """Validate the data set. Bad data never raises: a finding says stop."""
    config, vocabulary = data.config, data.reader.vocabulary
    job = partial(survey, data.reader, data.user_suite)
    surveys = workers.run_each("partitions validated", job, data.partitions)
    parts, profiles = [s.inspection for s in surveys], [s.profile for s in surveys if s.profile]
    filled = [part for part, item in zip(data.partitions, surveys, strict=True) if item.profile]
    filled_data = replace(data, partitions=filled)

    outline = workers.run(data.reader.outline, data.partitions[0])
    headcount = total([part.headcount for part in parts])
    origin = replace(outline.origin, warnings=(*outline.origin.warnings, *vocabulary.warnings))
    origin = headcount.account(origin, vocabulary.arms.other_counts)
    cut = f"The rows were read in {counted(len(parts), 'partition')}."
    known = [Finding(PARTITIONS_CHECK, "pass", cut, "partitioned", {"partitions": len(parts)})]
    # Sums add only over parts that share no cluster, and a unit's rows are combined in their file.
    if config.columns.combine:
        rows = sum(part.stop - part.start for part in data.partitions)
        known += _refusal("unit_id", config, parted(workers, data, unit_ids, rows))
    clusters = sum(profile.units for profile in profiles) if config.columns.cluster else None
    if clusters:
        known += _refusal("cluster", config, parted(workers, filled_data, cluster_ids, clusters))
    outline = part_of(vars(outline) | {"origin": origin})
    validation, posed = validate(
        parts,
        origin,
        partial(pose_whole, workers, filled_data, profiles, outline),
        partial(examine, workers),
        user_suite=load_suite(data.user_suite) if data.user_suite else None,
        label_faults=vocabulary.faults,
        known=known,
    )
    periods = [item.period for item in surveys]
    summary = DataSummary(
        description=config.source.description,
        sha256=_hash_of(item.sha256 for item in surveys),
        rows_used=int(headcount.kept.sum()),
        rows_dropped=origin.rows_dropped,
        rows_treated=headcount.treated,
        clusters=clusters if posed else None,
        notes=(*data.notes, *origin.notes),
        halted_rows=data.halted_rows,
        period=(min(map(min, periods)), max(map(max, periods))) if all(periods) else (),
    )
    rows_sha256 = _hash_of(item.rows_sha256 for item in surveys)
    return DataValidation(config, summary, rows_sha256, **vars(validation)), posed


def _refusal(role: str, config: Config, found: Parted | None) -> list[Finding]:
    if found is None:
        return []
    (count, example, files), thing = found, role.removesuffix("_id")
    message = (
        f"{subject_of(role, config.columns.roles[role])} has {count:,} values that are in more "
        f"than one file, such as {quote(example)} in {' and '.join(files)}. A partitioned review "
        f"needs each {thing} whole in one file. Rewrite the data partitioned by a hash of the "
        f"{thing}, or review it {IN_ONE_PIECE}."
    )
    numbers = {f"{thing}s": count, "example": example, "files": files}
    return [Finding(PARTITIONS_CHECK, "stop", message, f"parted_{thing}s", numbers)]


def _hash_of(hashes: Iterable[str]) -> str:
    return hashlib.sha256("".join(hashes).encode()).hexdigest()
