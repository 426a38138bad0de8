"""The question and the assignment of a whole data set, worked out from its partitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cspi.arrays import Floats
from cspi.data.experiment import Experiment
from cspi.data.origin import Origin
from cspi.design.assignment import CellCounts, assign
from cspi.design.overlap import Chance, Gap
from cspi.design.question import Problem, ask
from cspi.health.exact import Context
from cspi.policy.grid import Grid
from cspi.tasks.partitioned.dataset import Dataset, Reader
from cspi.tasks.partitioned.ordering import OrderedScores
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.survey import Profile
from cspi.tasks.partitioned.workers import Workers

LANDMARKS_IN_A_RANGE = 300


@dataclass(frozen=True, eq=False)
class Whole(Context):
    """All that a partition must be told of the whole."""

    counts: CellCounts

    def problem(self, experiment: Experiment) -> Problem:
        assignment = assign(experiment, self.gaps, self.counts)
        bins = self.question.grid.bins(experiment.score)
        return Problem(experiment, self.question, assignment, bins)


def pose_whole(workers: Workers, data: Dataset, profiles: Sequence[Profile]) -> Whole:
    """Pose the question that a review in memory would, from totals over the partitions."""
    config, columns = data.config, data.config.columns
    cutoffs, gaps = _cutoffs_and_gaps(workers, data, profiles)
    grid = Grid(cutoffs, config.baseline, config.goal.treat_below, str(columns.score))
    gaps = tuple(replace(gap, score=grid.score) for gap in gaps)
    job = partial(_weights, data.reader.narrowed(), grid, gaps)
    by_bin, counts = zip(*workers.run_each("partitions binned", job, data.partitions), strict=True)
    question = ask(
        config.asked,
        grid,
        np.sum(by_bin, axis=0),
        rows=sum(int(profile.rows.sum()) for profile in profiles),
        outcome_name=columns.outcome,
        has_cost=any(profile.has_cost for profile in profiles),
        has_predictions=columns.predictions is not None,
        fits_propensity=columns.propensity == "fit",
    )
    return Whole(question, gaps, Origin(columns.roles), sum(counts[1:], start=counts[0]))


def _cutoffs_and_gaps(
    workers: Workers, data: Dataset, profiles: Sequence[Profile]
) -> tuple[Floats, tuple[Gap, ...]]:
    config, reader = data.config, data.reader.narrowed()
    chance = Chance(
        all_rows=sum(int(profile.rows.sum()) for profile in profiles),
        units_by_arm=np.sum([profile.units_by_arm for profile in profiles], axis=0),
        fitted=config.columns.propensity == "fit",
    )
    landmarks = np.sort(np.concatenate([profile.landmarks for profile in profiles]))
    edges = landmarks[LANDMARKS_IN_A_RANGE::LANDMARKS_IN_A_RANGE]
    ordered = OrderedScores(
        workers,
        reader,
        data.partitions,
        edges,
        chance,
        baseline=config.baseline,
        treat_below=config.goal.treat_below,
    )
    gap_of = ordered.long_runs()
    runs = list(gap_of)
    if runs and config.columns.cluster is not None:
        job = partial(_surprise_by_cluster, reader, runs, chance)
        surprise = np.sum(workers.run_each("partitions searched", job, data.partitions), axis=0)
        runs = [run for at, run in enumerate(runs) if chance.rules_out(surprise[at], run.rows)]
    cutoffs = np.array(config.cutoffs) if config.cutoffs else ordered.default_cutoffs()
    return cutoffs, tuple(gap_of[run] for run in runs)


def _surprise_by_cluster(
    reader: Reader, runs: Sequence[Gap], chance: Chance, partition: Partition
) -> Floats:
    """Each run's surprise when a cluster, which may have been assigned as one, counts once."""
    experiment = reader.experiment(partition)
    lows, highs = np.array([(run.low, run.high) for run in runs]).T
    run = np.searchsorted(lows, experiment.score, side="right") - 1
    rows = np.flatnonzero((run >= 0) & (experiment.score <= highs[run]))
    rows = rows[np.argsort(experiment.score[rows])]
    cluster = np.asarray(experiment.cluster)[rows]
    firsts = rows[np.unique(cluster * len(runs) + run[rows], return_index=True)[1]]
    return np.bincount(run[firsts], chance.surprise(experiment)[firsts], len(runs)).astype(float)


def _weights(
    reader: Reader, grid: Grid, gaps: tuple[Gap, ...], partition: Partition
) -> tuple[Floats, CellCounts]:
    """A partition's weight in each bin, and its counts by cell."""
    rows = reader.experiment(partition)
    by_bin = np.bincount(grid.bins(rows.score), rows.weight, grid.bin_count).astype(float)
    return by_bin, CellCounts.of(rows, gaps)
