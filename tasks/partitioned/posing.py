"""The question and the assignment of a whole data set, worked out from its partitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cspi.arrays import Bools, Floats, Ints
from cspi.data.experiment import Experiment
from cspi.design.overlap import Gap, assign, overlapping_weight, stated_surprise, treated_share
from cspi.design.question import Problem, Question, pose
from cspi.policy.grid import Grid
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.ordering import Chance, OrderedScores
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.parts import Placed, outline
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.partitioned.suite import merged_messages
from cspi.tasks.partitioned.survey import Profile
from cspi.tasks.partitioned.workers import Workers

LANDMARKS_IN_A_RANGE = 300


@dataclass(frozen=True, eq=False)
class Terms:
    """All that a partition must be told of the whole. The shares are those of `overlap.assign`."""

    question: Question
    gaps: tuple[Gap, ...]
    share_of_rows: float
    share: float

    def problem(self, experiment: Experiment) -> Problem:
        assignment = assign(experiment, self.gaps, self.share_of_rows, self.share)
        bins = self.question.grid.bins(experiment.score)
        return Problem(experiment, self.question, assignment, bins)


@dataclass(frozen=True, eq=False)
class Posed:
    """A question put to a whole data set. Pairs have controls first.

    Attributes:
        outline: One row for each bin, arm and state of overlap that occur together.
        usable_rows: Those with overlap and weight.
    """

    terms: Terms
    outline: Problem
    usable_rows: Ints
    usable_clusters: Ints


@dataclass(frozen=True, eq=False)
class _Cells:
    """`score` (any one) and `weight` are by bin, then by lack of overlap, then by arm."""

    score: Floats
    weight: Floats
    overlapping_weight: tuple[float, float]
    without_overlap: str | None
    usable_rows: Ints
    usable_clusters: Ints


def usable(experiment: Experiment, no_overlap: Bools) -> Bools:
    return ~no_overlap if experiment.weight is None else ~no_overlap & (experiment.weight > 0)


def pose_whole(workers: Workers, data: Dataset, profiles: Sequence[Profile]) -> Posed:
    config, reader = data.config, data.reader.narrowed()
    cutoffs, gaps = _cutoffs_and_gaps(workers, data, profiles)
    grid = Grid(cutoffs, config.baseline, config.goal.treat_below)
    job = partial(_cells, reader, grid, gaps)
    found = workers.run_each("partitions binned", job, data.partitions)

    score = np.min([cells.score for cells in found], axis=0)
    occupied = np.flatnonzero(np.isfinite(score))
    places = merged_messages(filter(None, (cells.without_overlap for cells in found)))
    experiment = outline(
        config.columns,
        len(occupied),
        Placed(config.columns.roles, where="".join(places)),
        score=score[occupied],
        treatment=occupied % 2 == 1,
        weight=np.sum([cells.weight for cells in found], axis=0)[occupied],
        cost=float(any(profile.has_cost for profile in profiles)),
    )
    settings = {name: getattr(config, name) for name in ("gamma", "method", "seed", "goal")}
    question = pose(
        experiment, baseline=config.baseline, cutoffs=cutoffs, options=config.options, **settings
    ).question
    rows = np.sum([profile.rows for profile in profiles], axis=0)
    weights = np.sum([cells.overlapping_weight for cells in found], axis=0).tolist()
    terms = Terms(question, gaps, float(rows[1] / rows.sum()), treated_share(*weights))
    problem = terms.problem(experiment)
    return Posed(
        terms,
        replace(problem, assignment=replace(problem.assignment, no_overlap=occupied // 2 % 2 == 1)),
        np.sum([cells.usable_rows for cells in found], axis=0),
        np.sum([cells.usable_clusters for cells in found], axis=0),
    )


def _cutoffs_and_gaps(
    workers: Workers, data: Dataset, profiles: Sequence[Profile]
) -> tuple[Floats, tuple[Gap, ...]]:
    config, reader = data.config, data.reader.narrowed()
    shares = np.sum([profile.unit_shares for profile in profiles], axis=0)
    chance = Chance(
        all_rows=sum(int(profile.rows.sum()) for profile in profiles),
        surprise=-np.log(shares / shares.sum()),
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
    if isinstance(experiment.propensity, np.ndarray):
        surprise = stated_surprise(experiment.treatment, experiment.propensity)
    else:
        surprise = chance.surprise[experiment.treatment.astype(int)]
    return np.bincount(run[firsts], surprise[firsts], len(runs)).astype(float)


def _cells(reader: Reader, grid: Grid, gaps: tuple[Gap, ...], partition: Partition) -> _Cells:
    experiment = reader.experiment(partition)
    no_overlap = assign(experiment, gaps, share_of_rows=0.5).no_overlap  # No share bears on it.
    arm, counts = experiment.treatment, usable(experiment, no_overlap)
    cell = 4 * grid.bins(experiment.score) + 2 * no_overlap + arm
    score = np.full(4 * grid.bin_count, np.inf)
    score[cell] = experiment.score
    cluster = np.zeros(len(arm), dtype=int) if experiment.cluster is None else experiment.cluster
    return _Cells(
        score=score,
        weight=np.bincount(cell, experiment.weight, len(score)).astype(float),
        overlapping_weight=overlapping_weight(experiment, no_overlap),
        without_overlap=experiment.origin.locate(no_overlap) if no_overlap.any() else None,
        usable_rows=np.bincount(arm[counts], minlength=2),
        usable_clusters=np.array(
            [np.count_nonzero(np.bincount(cluster[counts & rows])) for rows in (~arm, arm)]
        ),
    )
