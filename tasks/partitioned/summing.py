"""Each side's sums over all partitions. Only what the whole side has in common is shared.

Sums add over parts that share no unit. So the rows of a stratum that counts as one unit, and lies
in several partitions, are first brought together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cspi import pipeline
from cspi.arrays import Bools, Floats, Ints
from cspi.data.experiment import Experiment, part_of, stack, take
from cspi.design.question import Problem, Question
from cspi.design.split import Side, SideName, unsplit
from cspi.estimation.guard_sums import usual_step, usual_values
from cspi.estimation.nuisance.fitting import Nuisance, metric_values
from cspi.estimation.nuisance.quality import Errors, out_of_fold_errors
from cspi.estimation.pseudo_outcomes import stratum_totals
from cspi.estimation.sums import Sums
from cspi.tasks.partitioned.briefing import Briefing, Seated, SeatedPart
from cspi.tasks.partitioned.learning import Learnt
from cspi.tasks.partitioned.posing import binned
from cspi.tasks.partitioned.seating import spread_strata
from cspi.tasks.partitioned.workers import Workers

_BySide = dict[SideName, Floats]


@dataclass(frozen=True, eq=False)
class Totals:
    """`test_weight` is the test side's weight in each bin, if a score was learnt."""

    sums: Mapping[SideName, Sums]
    errors: Mapping[tuple[SideName, str], Errors]
    test_weight: Floats


@dataclass(frozen=True, eq=False)
class _Sent:
    """Some rows of one side, with all that is needed to sum them elsewhere."""

    experiment: Experiment
    bins: Ints
    predictions: Mapping[str, Floats]


def with_stratum_totals(workers: Workers, seated: Seated) -> Seated:
    """Tell the partitions each stratum's residuals on each side, if the sums will need them."""
    counts = seated.briefing.whole.counts
    if not counts.stratified or counts.whole.all():
        return seated
    held = seated.submit_each(workers, _stratum_totals)
    return seated.told(stratum_totals=workers.total(held, "partitions summed by stratum"))


def sum_sides(workers: Workers, seated: Seated, learnt: Learnt | None, groups: int) -> Totals:
    """`groups` is how many groups the rows of `spread_strata` are brought together in."""
    briefing, question = seated.briefing, seated.briefing.whole.question
    narrow = seated.told(reader=briefing.reader.narrowed(), models={}, stratum_totals={})
    observed = narrow.submit_each(workers, _observed, seated.rows_before)
    usual = workers.run(_usual_values, len(question.labels), observed)
    held = seated.submit_each(workers, partial(_sum_part, learnt, usual, groups))
    held, *sent = workers.regroup(held, 1 + groups)
    if learnt:
        question = replace(question, candidates=learnt.menu)
    job = partial(_sum_sent, replace(briefing, models={}), question, usual)
    held += workers.submit_each(job, sent)
    del sent  # Workers keep a result for as long as anything here refers to it.
    return Totals(*workers.total(held, "groups of partitions summed"))


def _stratum_totals(part: SeatedPart) -> _BySide:
    return {side: stratum_totals(part.problem, own) for side, own in part.nuisances().items()}


def _observed(part: SeatedPart, before: Mapping[SideName, int]) -> _BySide:
    """A part's share of each side's sample for usual values: the arm, and then each metric."""
    columns: list[NDArray[Any]] = [part.problem.experiment.arm, *metric_values(part.problem)]
    sizes = part.briefing.sizes
    rows = {side: part.spaced(side, usual_step(sizes[side]), before) for side in sizes}
    return {side: np.array([values[rows[side]] for values in columns]) for side in rows}


def _usual_values(arms: int, pieces: Sequence[_BySide]) -> _BySide:
    samples = {side: np.hstack([piece[side] for piece in pieces]) for side in pieces[0]}
    return {side: usual_values(own[0].astype(int), arms, own[1:]) for side, own in samples.items()}


def _sum_part(learnt: Learnt | None, usual: _BySide, groups: int, part: SeatedPart) -> list[object]:
    """The fields of a part's `Totals`, and then the rows that it sends to each group."""
    problem = learnt.binned(part) if learnt else binned(part.problem)
    nuisances, weight = part.nuisances(), problem.experiment.weight
    errors = {
        (side, errors.target): errors
        for side, nuisance in nuisances.items()
        for errors in out_of_fold_errors(nuisance, weight)
    }
    test_weight = np.zeros(1)
    if learnt:
        test = part.split["test"]
        test_weight = learnt.menu.weigh(test.take(problem.bins), test.take_any(weight))

    summed = {side: nuisances[side] for side in pipeline.sides_to_sum(problem.question)}
    sent = []
    if groups and (cell := problem.assignment.cell) is not None:
        group = np.where(spread_strata(problem.assignment.counts)[cell], cell % groups, -1)
        sent = [
            {side: _to_send(problem, _among(own, group == at)) for side, own in summed.items()}
            for at in range(groups)
        ]
        summed = {side: _among(own, group < 0) for side, own in summed.items()}
    totals = part.briefing.stratum_totals
    sums = {
        side: pipeline.sum_side(problem, side, own, usual[side], totals.get(side))
        for side, own in summed.items()
    }
    return [(sums, errors, test_weight), *sent]


def _among(nuisance: Nuisance, rows: Bools) -> Nuisance:
    side, kept = nuisance.side, nuisance.side.take(rows)
    predictions = {name: values[kept] for name, values in nuisance.predictions.items()}
    return Nuisance(Side(side.rows[kept], side.fold[kept], side.for_stopping[kept]), predictions)


def _to_send(problem: Problem, nuisance: Nuisance) -> _Sent:
    experiment, side = problem.experiment, nuisance.side
    narrow = part_of(vars(experiment) | {"covariates": experiment.covariates[[]]})
    return _Sent(take(narrow, side.rows), side.take(problem.bins), nuisance.predictions)


def _sum_sent(
    briefing: Briefing,
    question: Question,
    usual: _BySide,
    pieces: Sequence[Mapping[SideName, _Sent]],
) -> tuple[dict[SideName, Sums], dict[object, Errors], float]:
    sums = {}
    for side in pieces[0]:
        sent = [piece[side] for piece in pieces]
        rows = stack([each.experiment for each in sent])
        if rows.cluster is not None:
            rows = part_of(vars(rows) | {"cluster": pd.factorize(rows.cluster)[0]})
        bins = np.concatenate([each.bins for each in sent], axis=-1)
        problem = replace(briefing.whole.problem(rows), question=question, bins=bins)
        predictions = {
            name: np.concatenate([each.predictions[name] for each in sent])
            for name in sent[0].predictions
        }
        nuisance, totals = Nuisance(unsplit(len(rows)), predictions), briefing.stratum_totals
        sums[side] = pipeline.sum_side(problem, side, nuisance, usual[side], totals.get(side))
    return sums, {}, 0.0
