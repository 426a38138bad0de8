"""From valid partitions to estimates. Only models and sums leave the workers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from cspi import pipeline
from cspi.design.question import Problem
from cspi.design.split import SideName, unsplit
from cspi.estimation.nuisance.base import Model
from cspi.estimation.nuisance.crossfit import CrossFit, CrossFitter
from cspi.estimation.nuisance.fitting import Nuisance, needs_fitting, nuisances_from
from cspi.estimation.nuisance.quality import Errors, Quality, out_of_fold_errors
from cspi.estimation.sums import Sums
from cspi.inference.evidence import Estimates
from cspi.tasks.partitioned import fitting
from cspi.tasks.partitioned.fitting import Briefing, Counts, Job, Seating, Usual
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.survey import encoding_of
from cspi.tasks.partitioned.validation import Valid
from cspi.tasks.partitioned.workers import Held, Workers

_PARTITIONS_ADDED_AT_ONCE = 8

_Key = TypeVar("_Key")
_Totals = tuple[dict[SideName, Sums], dict[tuple[SideName, str], Errors]]


@dataclass(frozen=True, eq=False)
class Seated:
    """Each partition's seats, which stay on the workers, and what they come to."""

    briefing: Briefing
    seats: Sequence[Held]
    counts: Sequence[Counts]
    fits: Mapping[Job, bool]


@dataclass(frozen=True, eq=False)
class Estimated:
    """The nuisances hold their models, but no rows or predictions."""

    estimates: Estimates
    quality: dict[str, tuple[Quality, ...]]
    nuisances: dict[SideName, Nuisance]


def split_partitions(workers: Workers, valid: Valid) -> Seated:
    data, terms = valid.data, valid.posed.terms
    seats = fitting.deal(workers, data.reader, terms.question, data.partitions)
    learner = fitting.bounded_learner(data.config.learner)
    briefing = Briefing(
        data.reader.narrowed(), terms, learner, encoding_of(valid.profiles), sizes={}
    )
    job = partial(fitting.count_rows, briefing)
    counts = workers.run_each("partitions split", job, data.partitions, seats)
    sizes = {side: int(sum(count.rows[side].sum() for count in counts)) for side in counts[0].rows}
    reader = data.reader.narrowed(covariates=needs_fitting(valid.posed.outline))
    briefing = replace(briefing, reader=reader, sizes=sizes)
    return Seated(
        briefing, seats, counts, fitting.fits_needed(briefing, valid.posed.outline, counts)
    )


def estimate(workers: Workers, valid: Valid, seated: Seated) -> Estimated:
    briefing, partitions, outline = seated.briefing, valid.data.partitions, valid.posed.outline
    held, usual = fitting.fit_models(
        workers, briefing, seated.fits, partitions, seated.seats, seated.counts
    )
    jobs, on_workers = list(held), list(held.values())
    models = dict(zip(jobs, workers.gather(on_workers, "models fitted"), strict=True))

    job = partial(_sum_partition, briefing, usual, jobs)
    summed = workers.submit_each(job, [on_workers] * len(partitions), partitions, seated.seats)
    starts = range(0, len(summed), _PARTITIONS_ADDED_AT_ONCE)
    summed = [workers.submit(_add, summed[at : at + _PARTITIONS_ADDED_AT_ONCE]) for at in starts]
    sums, errors = _add(workers.gather(summed, "groups of partitions summed"))

    quality: dict[str, tuple[Quality, ...]] = {}
    nuisances = {}
    for side, targets in briefing.targets(outline).items():
        fits = [CrossFit(t, _models_of(models, side, t.name), np.empty(0)) for t in targets]
        nuisances[side] = Nuisance(unsplit(0), {}, tuple(fits), briefing.encoding)
        if targets:
            quality[side] = tuple(errors[side, target.name].quality() for target in targets)
    in_order = {side: sums[side] for side in briefing.sizes}
    return Estimated(Estimates.from_sums(briefing.terms.question, in_order), quality, nuisances)


def _sum_partition(
    briefing: Briefing,
    usual: Usual,
    jobs: Sequence[Job],
    models: Sequence[Model],
    partition: Partition,
    seats: Seating,
) -> _Totals:
    problem, split = briefing.read(partition, seats)
    by_job, fitter = dict(zip(jobs, models, strict=True)), _fitter(briefing, problem)
    fits = {
        side: [fitter.apply(split[side], t, _models_of(by_job, side, t.name)) for t in targets]
        for side, targets in briefing.targets(problem).items()
    }
    nuisances = nuisances_from(problem, split, fits, briefing.encoding)
    filled = {side: nuisance for side, nuisance in nuisances.items() if len(nuisance.side.rows)}
    return (
        {side: pipeline.sum_side(problem, side, filled[side], usual[side]) for side in filled},
        {
            (side, errors.target): errors
            for side, nuisance in filled.items()
            for errors in out_of_fold_errors(nuisance, problem.experiment.weight)
        },
    )


def _fitter(briefing: Briefing, problem: Problem) -> CrossFitter:
    experiment, seed = problem.experiment, problem.question.seed
    values = briefing.encoding.encode(experiment)
    return CrossFitter(briefing.learner, briefing.encoding, values, experiment.weight, seed)


def _models_of(models: Mapping[Job, Model], side: SideName, target: str) -> dict[int, Model]:
    return {job[2]: model for job, model in models.items() if job[:2] == (side, target)}


def _add(totals: Sequence[_Totals]) -> _Totals:
    return _by_key(sums for sums, _ in totals), _by_key(errors for _, errors in totals)


def _by_key(parts: Iterable[Mapping[_Key, Any]]) -> dict[_Key, Any]:
    total: dict[_Key, Any] = {}
    for part in parts:
        for key, value in part.items():
            total[key] = total[key] + value if key in total else value
    return total
