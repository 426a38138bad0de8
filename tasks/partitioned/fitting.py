"""Cross-fitting across partitions, with the very draws that a review in memory makes.

Sides, folds and training rows depend only on the seed and on each unit's place in its arm. So
counts are enough to tell each partition which of its rows a model needs.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from cspi.arrays import Floats, Ints
from cspi.design.question import Problem, Question
from cspi.design.split import Decks, Seats, SideName, Split, deal_seats, decks, seat_rows
from cspi.errors import InputError
from cspi.estimation.nuisance.base import Learner, Model, Training
from cspi.estimation.nuisance.crossfit import (
    LEAST_TRAINING_ROWS,
    draw_training,
    fit_model,
    learnable,
)
from cspi.estimation.nuisance.features import Encoding
from cspi.estimation.nuisance.fitting import (
    PROPENSITY,
    find_learner,
    metric_values,
    target_of,
    targets_by_side,
)
from cspi.estimation.summing import usual_step, usual_values
from cspi.inference.methods import method_of
from cspi.tasks.partitioned.dataset import Reader
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.posing import Whole
from cspi.tasks.partitioned.workers import Held, Workers

# For an estimator of the user's own, which in memory would be given every row.
_MOST_TRAINING_ROWS = 200_000

Job = tuple[SideName, str, int]  # a side, a target and a fold
Seating = Mapping[SideName, Seats]
Usual = dict[SideName, Floats]


@dataclass(frozen=True, eq=False)
class Briefing:
    """What every partition is told. `sizes` holds the rows of each side, in all partitions."""

    reader: Reader
    whole: Whole
    learner: Learner
    encoding: Encoding
    sizes: Mapping[SideName, int]

    def read(self, partition: Partition, seats: Seating) -> tuple[Problem, Split]:
        experiment = self.reader.experiment(partition)
        return self.whole.problem(experiment), seat_rows(seats, experiment.cluster)

    @property
    def targets(self) -> dict[SideName, list[str]]:
        question = self.whole.question
        in_split = method_of(question).uses_outcome_models
        return targets_by_side(question, self.sizes, self.learner, in_split)


@dataclass(frozen=True, eq=False)
class Counts:
    """A partition's rows on each side, by fold, and how many of them each fit may learn from."""

    rows: Mapping[SideName, Ints]
    learnable: Mapping[Job, int]


def bounded_learner(learner: object) -> Learner:
    found = find_learner(learner)
    return replace(found, enough_rows=found.enough_rows or _MOST_TRAINING_ROWS)


def deal(
    workers: Workers, reader: Reader, question: Question, partitions: Sequence[Partition]
) -> list[Held]:
    """Each partition's seats. One worker deals them all, from one byte for each unit."""
    arms = workers.submit_each(partial(_unit_arms, reader.narrowed()), partitions)
    return workers.unpack(workers.submit(_deal, question, arms), len(partitions))


def count_rows(briefing: Briefing, partition: Partition, seats: Seating) -> Counts:
    problem, split = briefing.read(partition, seats)
    folds, weight = problem.question.options.folds, problem.experiment.weight
    # Until the sides' sizes are known, any side may need models of its own.
    targets = replace(briefing, sizes=dict.fromkeys(split, 0)).targets
    return Counts(
        {name: np.bincount(side.fold, minlength=folds) for name, side in split.items()},
        {
            (name, target.name, fold): len(learnable(side, fold, weight, target.among))
            for name, side in split.items()
            for target in map(partial(target_of, problem), targets[name])
            for fold in range(folds)
        },
    )


def fits_needed(briefing: Briefing, counts: Sequence[Counts]) -> list[Job]:
    """List the fits, and refuse one that has too few rows."""
    jobs = [
        (side, target, fold)
        for side, targets in briefing.targets.items()
        for target in targets
        for fold in np.flatnonzero(sum(count.rows[side] for count in counts)).tolist()
    ]
    for job in jobs:
        if (rows := sum(count.learnable[job] for count in counts)) < LEAST_TRAINING_ROWS:
            raise InputError(
                f"The model of {job[1]} has only {rows} rows to learn from on the side {job[0]!r}, "
                "too few for a partitioned review. Use the method full-band, or leave out "
                "--scheduler."
            )
    return jobs


def fit_models(
    workers: Workers,
    briefing: Briefing,
    jobs: Sequence[Job],
    partitions: Sequence[Partition],
    seats: Sequence[Held],
    counts: Sequence[Counts],
) -> tuple[dict[Job, Held], Usual]:
    """The models, which stay on the workers, and each side's usual value of each metric."""
    draws = {job: _draw(briefing, job, [count.learnable[job] for count in counts]) for job in jobs}
    wanted = [
        [(job, rows[at]) for job, (rows, _) in draws.items()] for at in range(len(partitions))
    ]
    before = np.cumsum([[count.rows[side].sum() for side in briefing.sizes] for count in counts], 0)
    before = np.vstack([np.zeros_like(before[:1]), before[:-1]])
    held = workers.submit_each(partial(_collect, briefing), partitions, seats, wanted, before)
    observed, *pieces = workers.regroup(held, 1 + len(jobs))
    del held  # Workers keep a result for as long as anything here refers to it.
    models = {
        job: workers.submit(partial(_fit, briefing, job[1] == PROPENSITY, draws[job][1]), rows)
        for job, rows in zip(jobs, pieces, strict=True)
    }
    del pieces
    return models, workers.run(_usual_values, observed)


def _unit_arms(reader: Reader, partition: Partition) -> Decks:
    return decks(reader.experiment(partition), None)


def _deal(question: Question, arms: Sequence[Decks]) -> list[Seating]:
    splits = method_of(question).splits
    seats = deal_seats(np.concatenate(arms), question.options, question.seed, tune_and_test=splits)
    edges = np.cumsum([0, *map(len, arms)]).tolist()
    return [{side: seats[side][start:stop] for side in seats} for start, stop in pairwise(edges)]


def _draw(briefing: Briefing, job: Job, available: Sequence[int]) -> tuple[list[Any], int]:
    """Which of its learnable rows each partition gives to a fit, and the fit's seed."""
    (_, target, fold), starts = job, np.cumsum([0, *available])
    drawn, seed = draw_training(
        int(starts[-1]), briefing.learner, briefing.whole.question.seed, target, fold
    )
    pieces = np.split(drawn, np.searchsorted(drawn, starts[1:-1]))
    return [(rows - at).astype(np.uint32) for rows, at in zip(pieces, starts, strict=False)], seed


def _collect(
    briefing: Briefing,
    partition: Partition,
    seats: Seating,
    wanted: list[tuple[Job, Ints]],
    before: Ints,
) -> list[object]:
    """A partition's share of the sample for usual values, and then of each fit's rows."""
    problem, split = briefing.read(partition, seats)
    experiment, observed = problem.experiment, {}
    for (name, size), earlier in zip(briefing.sizes.items(), before, strict=True):
        rows = split[name].rows[-earlier % usual_step(size) :: usual_step(size)]
        metrics = [values[rows] for values in metric_values(problem)]
        observed[name] = np.array([experiment.treatment[rows], *metrics])
    values = briefing.encoding.encode(experiment)
    targets = {name: target_of(problem, name) for name in {job[1] for job, _ in wanted}}
    pieces: list[object] = [observed]
    for (name, target_name, fold), drawn in wanted:
        side, target = split[name], targets[target_name]
        chosen = learnable(side, fold, experiment.weight, target.among)[drawn]
        rows = side.rows[chosen]
        piece = {
            "values": values[rows],
            "target": target.values[rows],
            "for_stopping": side.for_stopping[chosen],
        }
        pieces.append(
            piece | ({} if experiment.weight is None else {"weight": experiment.weight[rows]})
        )
    return pieces


def _fit(
    briefing: Briefing, is_propensity: bool, seed: int, pieces: Sequence[Mapping[str, Any]]
) -> Model:
    rows: dict[str, Any] = {"weight": None}
    rows |= {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
    training = Training(**rows, encoding=briefing.encoding, is_propensity=is_propensity, seed=seed)
    return fit_model(briefing.learner, training)


def _usual_values(pieces: Sequence[Mapping[SideName, Floats]]) -> Usual:
    """A piece holds the treatment, and then each metric."""
    samples = {side: np.hstack([piece[side] for piece in pieces]) for side in pieces[0]}
    return {
        side: usual_values(sample[0].astype(int), 2, sample[1:]) for side, sample in samples.items()
    }
