"""The first full pass: each partition is hashed, validated and summed up in a few numbers."""

import gc
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cspi.arrays import Floats, Ints
from cspi.data import requirements
from cspi.data.experiment import Experiment
from cspi.data.parsed import Parsed
from cspi.estimation.nuisance.features import Encoding, commonest, feature_columns
from cspi.expectations import load_suite
from cspi.expectations.built_in import table_expectations
from cspi.expectations.documents import Evaluation, result_document
from cspi.expectations.running import run
from cspi.expectations.user_suite import run_user_suite
from cspi.health import Finding, units
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.partitioned.suite import Entry
from cspi.tasks.tables.digest import content_hash

_CELLS_WORTH_FREEING = 100_000


@dataclass(frozen=True, eq=False)
class Profile:
    """What the later passes need to know of a partition's valid rows. Pairs have controls first.

    Attributes:
        weighted: How many rows of each arm have any weight.
        unit_shares: The sum over rows, or over clusters, of their share in each arm.
        features: For text, the count of each level; for numbers, their sum, count and blanks.
        landmarks: Every so-manieth score, from which to cut the score into even ranges.
    """

    rows: Ints
    weighted: Ints
    units: int
    unit_shares: Floats
    score_range: tuple[float, float]
    outcome_range: tuple[float, float]
    has_cost: bool
    mixed_clusters: Finding | None
    features: Mapping[str, "pd.Series[int] | Floats"]
    landmarks: Floats


@dataclass(frozen=True, eq=False)
class Survey:
    """`arrived` and `kept` count controls, treated rows and rows with no arm.

    `sha256` covers every column that was read, and `rows_sha256` those that bear on the answer.
    """

    sha256: str
    rows_sha256: str
    arrived: Ints
    kept: Ints
    problems: tuple[str, ...]
    built_in: Sequence[Entry]
    user_entries: Sequence[Entry]
    user_findings: Sequence[Finding]
    profile: Profile | None


def survey(reader: Reader, user_suite: str | None, step: int, partition: Partition) -> Survey:
    found = _survey(reader, user_suite, step, partition)
    if (partition.stop - partition.start) * len(reader.cells.schema) > _CELLS_WORTH_FREEING:
        gc.collect()  # Great Expectations leaves the rows in reference cycles, which fill a worker.
    return found


def _survey(reader: Reader, user_suite: str | None, step: int, partition: Partition) -> Survey:
    raw = reader.cells.read(partition, reader.cells.schema.names)
    parsed = reader.parse(raw)
    frame, treatment = parsed.frame, reader.columns.treatment
    problems = _own_problems(parsed) if len(frame) else ()
    expectations = table_expectations(parsed.columns) if len(frame) else ()
    built_in = [Evaluation(item, run(item, frame), frame.index) for item in expectations]
    by_user = list(run_user_suite(load_suite(user_suite), raw)) if user_suite else []
    kept = _arm_counts(frame[treatment].to_numpy())
    is_valid = len(frame) and not problems
    sha256, needed = content_hash(raw), reader.columns.needed
    return Survey(
        sha256=sha256,
        rows_sha256=sha256 if list(raw) == needed else content_hash(raw[needed]),
        arrived=_arm_counts(reader.arms(raw).to_numpy()),
        kept=kept,
        problems=problems,
        built_in=_entries(built_in),
        user_entries=_entries([outcome for outcome, _ in by_user]),
        user_findings=[finding for _, finding in by_user],
        profile=profile_of(reader.experiment_of(raw, parsed), step) if is_valid else None,
    )


def encoding_of(profiles: Sequence[Profile]) -> Encoding:
    names, levels, fill = tuple(profiles[0].features), {}, {}
    for position, name in enumerate(names):
        first, *rest = (profile.features[name] for profile in profiles)
        total = sum(rest, start=first)
        if isinstance(total, pd.Series):
            levels[position] = commonest(total)
        elif total[2]:
            fill[position] = float(total[0] / total[1]) if total[1] else 0.0
    return Encoding(names, levels, fill)


def _own_problems(parsed: Parsed) -> tuple[str, ...]:
    """Both arms, each with some weight, are asked of the whole data set and not of a partition."""
    frame, columns = parsed.frame, parsed.columns
    weighted = None if columns.weight is None else np.abs(frame[columns.weight].to_numpy())
    excused = set(
        requirements.design(frame[columns.treatment].to_numpy(), weighted, None, parsed.origin)
    )
    return tuple(problem for problem in parsed.problems if problem not in excused)


def _entries(outcomes: Sequence[Evaluation]) -> list[Entry]:
    return result_document(outcomes)["results"] if outcomes else []


def _arm_counts(arms: Floats) -> Ints:
    return np.array([np.count_nonzero(rows) for rows in (arms == 0, arms == 1, np.isnan(arms))])


def profile_of(experiment: Experiment, step: int) -> Profile:
    arm, weight, cluster = experiment.treatment, experiment.weight, experiment.cluster
    shares = arm if cluster is None else np.bincount(cluster, arm) / np.bincount(cluster)
    return Profile(
        rows=np.bincount(arm, minlength=2),
        weighted=np.bincount(arm if weight is None else arm[weight > 0], minlength=2),
        units=len(shares),
        unit_shares=np.array([len(shares) - shares.sum(), shares.sum()], dtype=float),
        score_range=(experiment.score.min(), experiment.score.max()),
        outcome_range=(experiment.outcome.min(), experiment.outcome.max()),
        has_cost=bool(np.any(experiment.cost)),
        mixed_clusters=units.mixed_clusters(experiment),
        features={name: _tally(column) for name, column in feature_columns(experiment)},
        landmarks=experiment.score[::step].copy(),
    )


def _tally(column: pd.Series) -> "pd.Series[int] | Floats":
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.value_counts(sort=False)
    return np.array([column.astype(float).sum(), column.count(), column.isna().sum()])
