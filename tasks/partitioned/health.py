"""Bringing the rows of all partitions to the health checks, which `cspi.health` holds.

The exact checks get each part's facts. Those that compare the arms get a sample, which is drawn
across all partitions and examined on one worker.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Ints, stream
from cspi.cells.labels import parse_ids
from cspi.data.experiment import Experiment, part_of, stack, take
from cspi.health import SAMPLE_ROWS, Finding, compare_arms, concentration, copies, exact
from cspi.health.assignment import ROWS_FOR_THE_TOTAL
from cspi.health.sample import usable_rows
from cspi.tasks.partitioned.dataset import Dataset, Reader
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.posing import Whole
from cspi.tasks.partitioned.survey import Profile
from cspi.tasks.partitioned.workers import Workers
from cspi.text import quote

PARTITIONS_CHECK = "partitions"

_SAMPLE_CELLS = 10_000_000


@dataclass(frozen=True, eq=False)
class _Drawn:
    """A partition's share of each sample.

    Attributes:
        rows: Those drawn `at_random`, and the few `extreme` ones that could outweigh any sample.
        larger: More rows at random, with no covariates, where the sample ratio needs them.
        with_copies: Rows chosen by their values, since a random sample parts a row from its copies.
    """

    rows: Experiment
    at_random: Bools
    extreme: Bools
    larger: Experiment | None
    with_copies: Experiment


def examine(
    workers: Workers, data: Dataset, profiles: Sequence[Profile], whole: Whole
) -> list[Finding]:
    """Run every check that applies, as `cspi.health.examine` does in memory."""
    columns, partitions = data.config.columns, data.partitions
    if columns.cluster is not None and (parted := _parted_clusters(workers, data, profiles)):
        return [parted]
    job = partial(_facts, data.reader.narrowed(), whole)
    by_part = workers.run_each("partitions examined", job, partitions)
    if columns.unit_id is not None:
        groups = math.ceil(sum(profile.rows.sum() for profile in profiles) / data.group_rows)
        deal = partial(_rows_by_unit, data.reader.narrowed(unit_id=True), groups)
        pieces = workers.regroup(workers.submit_each(deal, partitions), groups)
        by_part += workers.run_each("groups of ids", partial(_facts_by_unit, whole), pieces)
        del pieces  # Workers keep a result for as long as anything here refers to it.
    facts = list(chain.from_iterable(by_part))
    findings = exact.judge(facts, whole)

    if rows := exact.comparable_rows(facts):
        rate = min(1.0, min(SAMPLE_ROWS, _SAMPLE_CELLS / len(columns.needed)) / rows)
        has_ratio = rate < 1 and columns.propensity not in (None, "fit")
        larger_rate = min(1.0, ROWS_FOR_THE_TOTAL / rows) if has_ratio else None
        seeds = np.cumsum([0, *(profile.units for profile in profiles[:-1])]).tolist()
        draw = partial(_draw, data.reader, whole, rate, larger_rate)
        drawn = workers.submit_each(draw, partitions, seeds)
        findings += workers.run(_examine_samples, whole, rate, drawn)
    return findings


def _facts(reader: Reader, whole: Whole, partition: Partition) -> list[exact.ExactCheck]:
    return exact.gather(whole.problem(reader.experiment(partition)))


def _rows_by_unit(reader: Reader, groups: int, partition: Partition) -> list[Experiment]:
    experiment = reader.experiment(partition)
    # As text, because a partition with a blank id may hold the others in another type.
    ids = parse_ids(pd.Series(experiment.origin.unit_ids))
    experiment = part_of(vars(experiment) | {"origin": replace(experiment.origin, unit_ids=ids)})
    return [take(experiment, rows) for rows in _by_hash(ids, groups)]


def _facts_by_unit(whole: Whole, pieces: Sequence[Experiment]) -> list[exact.ExactCheck]:
    rows = stack(pieces)
    return exact.gather(whole.problem(rows), by_unit=True) if len(rows) else []


def _by_hash(ids: pd.Series, groups: int) -> list[Ints]:
    """The positions that go to each group. Equal ids meet in one, and blanks are spread evenly."""
    hashed = pd.util.hash_pandas_object(ids, index=False, categorize=False).to_numpy()
    group = np.where(ids.isna(), np.arange(len(ids), dtype=np.uint64), hashed) % groups
    rows: Any = ids.groupby(group).indices
    return [rows.get(at, np.arange(0)) for at in range(groups)]


def _parted_clusters(
    workers: Workers, data: Dataset, profiles: Sequence[Profile]
) -> Finding | None:
    """Refuse clusters that lie in several files: sums add only over parts that share none."""
    groups = math.ceil(sum(profile.units for profile in profiles) / data.group_rows)
    job = partial(_cluster_ids, data.reader.narrowed(), groups)
    pieces = workers.regroup(workers.submit_each(job, data.partitions), groups)
    if not (parted := list(filter(None, workers.run_each("groups of ids", _parted, pieces)))):
        return None
    count, (_, example, files) = sum(count for count, _, _ in parted), parted[0]
    message = (
        f"The cluster {quote(data.config.columns.cluster)} has {count:,} values that are in more "
        f"than one file, such as {quote(example)} in {' and '.join(files)}. A partitioned review "
        "needs each cluster whole in one file. Rewrite the data partitioned by a hash of the "
        "cluster, or review it without --scheduler."
    )
    numbers = {"clusters": count, "example": example, "files": files}
    return Finding(PARTITIONS_CHECK, "stop", message, "parted_clusters", numbers)


def _cluster_ids(reader: Reader, groups: int, partition: Partition) -> list[pd.DataFrame]:
    parsed = reader.parse(reader.stored.read(partition, reader.columns.needed))
    ids = parse_ids(parsed.frame[str(reader.columns.cluster)].drop_duplicates())
    table = pd.DataFrame({"id": ids.array, "file": partition.name})
    return [table.take(rows) for rows in _by_hash(table["id"], groups)]


def _parted(pieces: list[pd.DataFrame]) -> tuple[int, str, list[str]] | None:
    """How many ids are in several files, one of them, and two of its files."""
    table = pd.concat(pieces)
    shared = table[table["id"].duplicated(keep=False)]
    if shared.empty:
        return None
    example = shared["id"].iloc[0]
    return shared["id"].nunique(), example, shared["file"][shared["id"] == example].tolist()[:2]


def _draw(
    reader: Reader, whole: Whole, rate: float, larger_rate: float | None, part: Partition, seed: int
) -> _Drawn:
    experiment = reader.experiment(part)
    usable = usable_rows(whole.problem(experiment))

    def same_share_of_each_arm(share: float) -> Bools:
        rng, drawn = stream(seed, "health"), np.zeros_like(usable)
        for arm in (experiment.treatment, ~experiment.treatment):
            rows = np.flatnonzero(arm & usable)
            drawn[rng.choice(rows, int(len(rows) * share + rng.random()), replace=False)] = True
        return drawn

    at_random, extreme = same_share_of_each_arm(rate), concentration.extremes(experiment, usable)
    rows, larger = np.flatnonzero(at_random | extreme), None
    if larger_rate:
        narrow = part_of(vars(experiment) | {"covariates": experiment.covariates[[]]})
        larger = take(narrow, np.flatnonzero(same_share_of_each_arm(larger_rate)))
    no_id = copies.without_id(experiment, usable)
    with_copies = take(experiment, copies.draw(experiment, no_id, math.ceil(rate * no_id.sum())))
    return _Drawn(take(experiment, rows), at_random[rows], extreme[rows], larger, with_copies)


def _examine_samples(whole: Whole, rate: float, pieces: Sequence[_Drawn]) -> list[Finding]:
    findings = []
    if len(alike := stack([piece.with_copies for piece in pieces])):
        findings.append(copies.check(alike, np.arange(len(alike)), whole=rate == 1))
    rows = stack([piece.rows for piece in pieces])
    at_random, extreme = np.hstack([[piece.at_random, piece.extreme] for piece in pieces])
    sample = whole.problem(take(rows, np.flatnonzero(at_random)))
    if exact.comparable_rows(exact.gather(sample)):  # A rare arm may be all but absent from it.
        more = [piece.larger for piece in pieces if piece.larger is not None]
        findings += compare_arms(sample, whole.problem(stack(more)) if more else None)
    # An extreme row stands for itself, and any other for all those that were not drawn.
    stands_for = None if rate == 1 else np.where(extreme, 1, 1 / rate)
    return [*findings, *concentration.check(rows, np.ones(len(rows), dtype=bool), stands_for)]
