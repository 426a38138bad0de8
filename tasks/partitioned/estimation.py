"""From valid partitions to estimates. Only models and sums leave the workers."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from cspi import pipeline
from cspi.design.split import SideName
from cspi.estimation.nuisance.base import Model
from cspi.estimation.nuisance.crossfit import CrossFitter
from cspi.estimation.nuisance.fitting import (
    Models,
    for_question,
    needs_fitting,
    nuisances_from,
    target_of,
)
from cspi.estimation.nuisance.quality import Errors, Quality, out_of_fold_errors
from cspi.estimation.sums import Sums
from cspi.inference.evidence import Estimates
from cspi.tasks.partitioned import fitting
from cspi.tasks.partitioned.fitting import Briefing, Counts, Job, Seating, Usual
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.survey import encoding_of
from cspi.tasks.partitioned.validation import Valid
from cspi.tasks.partitioned.workers import Held, Workers
from cspi.tasks.record.codec import to_json

_PARTITIONS_ADDED_AT_ONCE = 8
_SPLIT_RULE = (
    "Each row has the side and folds that a review in memory gives it with the same settings. "
    "Units are taken in the order of these partitions, which name rows counted from 1."
)

_Key = TypeVar("_Key")
_Totals = tuple[dict[SideName, Sums], dict[tuple[SideName, str], Errors]]


@dataclass(frozen=True, eq=False)
class Seated:
    """Each partition's seats, which stay on the workers, and what they come to."""

    briefing: Briefing
    seats: Sequence[Held]
    counts: Sequence[Counts]
    jobs: Sequence[Job]

    def description(self, valid: Valid) -> bytes:
        """The record's `split.json`."""
        partitions = [
            {"file": part.name, "first_row": part.start + 1, "last_row": part.stop}
            | {"rows_by_fold": counts.rows}
            for part, counts in zip(valid.data.partitions, self.counts, strict=True)
        ]
        return to_json({"format": 1, "rule": _SPLIT_RULE, "partitions": partitions}).encode()


def split_partitions(workers: Workers, valid: Valid) -> Seated:
    data, whole = valid.data, valid.whole
    seats = fitting.deal(workers, data.reader, whole.question, data.partitions)
    learner = for_question(fitting.bounded_learner(data.config.learner), whole.question)
    briefing = Briefing(
        data.reader.narrowed(), whole, learner, encoding_of(valid.profiles), sizes={}
    )
    job = partial(fitting.count_rows, briefing)
    counts = workers.run_each("partitions split", job, data.partitions, seats)
    sizes = {side: int(sum(count.rows[side].sum() for count in counts)) for side in counts[0].rows}
    reader = data.reader.narrowed(covariates=needs_fitting(whole.question))
    briefing = replace(briefing, reader=reader, sizes=sizes)
    return Seated(briefing, seats, counts, fitting.fits_needed(briefing, counts))


def estimate(
    workers: Workers, valid: Valid, seated: Seated
) -> tuple[Estimates, dict[str, tuple[Quality, ...]], Models]:
    """Fit the models, and add up what each partition makes of them."""
    briefing, partitions = seated.briefing, valid.data.partitions
    held, usual = fitting.fit_models(
        workers, briefing, seated.jobs, partitions, seated.seats, seated.counts
    )
    on_workers = list(held.values())
    models = _arranged(seated.jobs, workers.gather(on_workers, "models fitted"))
    job = partial(_sum_partition, briefing, usual, seated.jobs)
    summed = workers.submit_each(job, [on_workers] * len(partitions), partitions, seated.seats)
    starts = range(0, len(summed), _PARTITIONS_ADDED_AT_ONCE)
    summed = [workers.submit(_add, summed[at : at + _PARTITIONS_ADDED_AT_ONCE]) for at in starts]
    sums, errors = _add(workers.gather(summed, "groups of partitions summed"))
    return (
        Estimates.from_sums(briefing.whole.question, {side: sums[side] for side in briefing.sizes}),
        {side: tuple(errors[side, name].quality() for name in models[side]) for side in models},
        models,
    )


def _arranged(jobs: Sequence[Job], fitted: Sequence[Model]) -> Models:
    models: dict[SideName, dict[str, dict[int, Model]]] = {}
    for (side, target, fold), model in zip(jobs, fitted, strict=True):
        models.setdefault(side, {}).setdefault(target, {})[fold] = model
    return models


def _sum_partition(
    briefing: Briefing,
    usual: Usual,
    jobs: Sequence[Job],
    models: Sequence[Model],
    partition: Partition,
    seats: Seating,
) -> _Totals:
    problem, split = briefing.read(partition, seats)
    experiment, encoding, by_side = problem.experiment, briefing.encoding, _arranged(jobs, models)
    fitter = CrossFitter(briefing.learner, encoding, encoding.encode(experiment), None, seed=0)
    fits = {
        side: [fitter.apply(split[side], target_of(problem, n), by_side[side][n]) for n in names]
        for side, names in briefing.targets.items()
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


def _add(totals: Sequence[_Totals]) -> _Totals:
    return _by_key(sums for sums, _ in totals), _by_key(errors for _, errors in totals)


def _by_key(parts: Iterable[Mapping[_Key, Any]]) -> dict[_Key, Any]:
    total: dict[_Key, Any] = {}
    for part in parts:
        for key, value in part.items():
            total[key] = total[key] + value if key in total else value
    return total
