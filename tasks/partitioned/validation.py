"""The validation of a partitioned data set: its values on the workers, then its health."""

import hashlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from cspi.arrays import Ints
from cspi.data import requirements
from cspi.data.arms import Arms
from cspi.data.losses import with_losses
from cspi.data.origin import Origin
from cspi.errors import InputError
from cspi.expectations import load_suite
from cspi.expectations.built_in import check_expectations, table_expectations
from cspi.expectations.documents import Evaluation, result_document, suite_document
from cspi.expectations.running import run
from cspi.expectations.wording import describe
from cspi.health import Finding
from cspi.tasks.partitioned import health, identities
from cspi.tasks.partitioned.checked import Checked
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.posing import LANDMARKS_IN_A_RANGE, Posed, pose_whole
from cspi.tasks.partitioned.suite import merged_messages, merged_outcome
from cspi.tasks.partitioned.survey import Profile, Survey, survey
from cspi.tasks.partitioned.workers import Workers
from cspi.tasks.record.model import DataSummary
from cspi.text import counted

PARTITIONS_CHECK = "partitions"


@dataclass(frozen=True, eq=False)
class Valid:
    """The partitions that hold rows to review, with their profiles and the question."""

    data: Dataset
    profiles: Sequence[Profile]
    posed: Posed


def check_partitions(workers: Workers, data: Dataset) -> tuple[Checked, Valid | None]:
    """Bad data never raises."""
    known = data.reader.vocabulary
    step = max(1, data.group_rows // LANDMARKS_IN_A_RANGE)
    job = partial(survey, data.reader, data.user_suite, step)
    surveys = workers.run_each("partitions validated", job, data.partitions)
    arrived = np.sum([item.arrived for item in surveys], axis=0)
    kept = np.sum([item.kept for item in surveys], axis=0)
    origin = workers.run(_account, arrived, kept, dict(known.other_arms))
    profiles = [item.profile for item in surveys if item.profile]
    filled = [part for part, item in zip(data.partitions, surveys, strict=True) if item.profile]
    data = replace(data, partitions=filled)

    outcomes = _built_in_outcomes(data, surveys)
    findings, valid = _value_findings(data, surveys, outcomes), None
    if findings[0].status == "pass":
        more, valid = _examine(workers, data, profiles)
        findings += more
    if all(finding.check != PARTITIONS_CHECK for finding in findings):
        cut = f"The rows were read in {counted(len(surveys), 'partition')}."
        findings.append(Finding(PARTITIONS_CHECK, "pass", cut))
    outcomes += [
        Evaluation(expectation, run(expectation, pd.DataFrame(), findings), pd.RangeIndex(0))
        for expectation in check_expectations(findings)
    ]
    for outcome, finding in _user_results(data, surveys):
        outcomes.append(outcome)
        findings.append(finding)
    if any(finding.status == "stop" for finding in findings):
        valid = None

    has_clusters = data.config.columns.cluster is not None
    summary = DataSummary(
        description=data.config.source.description,
        sha256=_hash_of(item.sha256 for item in surveys),
        rows_used=int(kept.sum()),
        rows_dropped=origin.rows_dropped,
        rows_treated=int(kept[1]),
        clusters=sum(profile.units for profile in profiles) if has_clusters and valid else None,
        notes=(*data.notes, *origin.notes),
    )
    checked = Checked(
        config=data.config,
        summary=summary,
        rows_sha256=_hash_of(item.rows_sha256 for item in surveys),
        findings=tuple(findings),
        suite=suite_document(outcomes),
        result=result_document(outcomes),
        data_warnings=(*origin.warnings, *known.warnings),
    )
    return checked, valid


def _hash_of(hashes: Iterable[str]) -> str:
    return hashlib.sha256("".join(hashes).encode()).hexdigest()


def _examine(
    workers: Workers, data: Dataset, profiles: Sequence[Profile]
) -> tuple[list[Finding], Valid | None]:
    if parted := identities.parted_clusters(workers, data, profiles):
        return [Finding(PARTITIONS_CHECK, "stop", message) for message in parted], None
    try:
        posed = pose_whole(workers, data, profiles)
    except InputError as error:
        return [Finding("settings", "stop", message) for message in error.problems], None
    return health.examine(workers, data, profiles, posed), Valid(data, profiles, posed)


def _account(arrived: Ints, kept: Ints, other_arms: dict[str, int]) -> Origin:
    """The usual account of dropped rows. It takes a few bytes a row, so a worker makes it."""
    if (arrived == kept).all() and not other_arms:
        return Origin()
    counts = [*kept, *(arrived - kept), sum(other_arms.values())]
    arm = np.repeat(np.array([0, 1, 2, 0, 1, 2, 3], dtype=np.int8), counts)
    incomplete = np.repeat([False, False, False, True, True, True, False], counts)
    arms = Arms(arm, missing=arm == 2, other=arm == 3, other_counts=other_arms)  # type: ignore[arg-type]
    return with_losses(Origin(), arms, incomplete)


def _built_in_outcomes(data: Dataset, surveys: Sequence[Survey]) -> list[Evaluation]:
    by_expectation = zip(*(item.built_in for item in surveys if item.built_in), strict=True)
    return list(map(merged_outcome, table_expectations(data.reader.parsed_columns), by_expectation))


def _value_findings(
    data: Dataset, surveys: Sequence[Survey], outcomes: Sequence[Evaluation]
) -> list[Finding]:
    rows = sum(int(item.kept.sum()) for item in surveys)
    problems = (
        # Until the labels are understood, every row seems to lack what they should have given.
        data.reader.vocabulary.problems
        or merged_messages(problem for item in surveys for problem in item.problems)
        or _missing_arms(data, [item.profile for item in surveys if item.profile])
        or [
            f"A review needs {describe(outcome.expectation)}, and the data do not meet that."
            for outcome in outcomes
            if not outcome.result.success
        ]
    )
    if problems:
        return [Finding("values", "stop", message) for message in problems]
    return [Finding("values", "pass", f"All {rows:,} rows hold the values that their roles need.")]


def _missing_arms(data: Dataset, profiles: Sequence[Profile]) -> list[str]:
    if not profiles:
        return ["No rows are left to review."]
    arms = np.flatnonzero(np.sum([profile.rows for profile in profiles], axis=0))
    weighted = np.sum([profile.weighted for profile in profiles], axis=0, dtype=float)
    return list(requirements.design(arms, weighted[arms], None, Origin(data.config.columns.roles)))


def _user_results(data: Dataset, surveys: Sequence[Survey]) -> list[tuple[Evaluation, Finding]]:
    results = []
    for at, expectation in enumerate(
        load_suite(data.user_suite).expectations if data.user_suite else ()
    ):
        findings = [item.user_findings[at] for item in surveys]
        told = [finding for finding in findings if finding.status != "pass"] or findings
        message = merged_messages(finding.message for finding in told)[0]
        outcome = merged_outcome(expectation, [item.user_entries[at] for item in surveys])
        results.append((outcome, replace(told[0], message=message)))
    return results
