"""Bringing the rows of all partitions to the health checks, which `cspi.health` holds.

The exact checks get each part's facts. Those that compare the arms get a sample, which is drawn
across all partitions and examined on one worker. As in memory, each treated arm is examined with
the control, so most things here come in lists with an item for each.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

from cspi.arrays import Bools, stream
from cspi.cells.labels import parse_ids
from cspi.data.experiment import Experiment, part_of, stack, take
from cspi.design.question import Problem
from cspi.health import SAMPLE_ROWS, Finding, compare_arms, concentration, copies, exact, views
from cspi.health.assignment import ROWS_FOR_THE_TOTAL
from cspi.health.sample import usable_rows
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.grouping import by_hash
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.posing import Posed, Whole
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.partitioned.workers import Workers

_SAMPLE_CELLS = 10_000_000


@dataclass(frozen=True)
class _Sampling:
    """The shares of the rows that are drawn to compare one treated arm with the control."""

    arm: int
    rate: float
    larger_rate: float | None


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


def examine(workers: Workers, posed: Posed) -> list[Finding]:
    """Run every check that applies, as `cspi.health.examine` does in memory."""
    data, whole, profiles = posed.data, posed.whole, posed.profiles
    job = partial(_facts, data.reader.narrowed(time=True), whole)
    by_part = workers.run_each("partitions examined", job, data.partitions)
    of_ids = _facts_of_ids(workers, posed) if data.config.columns.unit_id is not None else []
    findings, samplings = {}, []
    for arm, parts in enumerate(zip(*by_part, strict=True), start=1):
        facts = [*chain.from_iterable(parts), *of_ids]
        question = views.plain_question(whole.question, arm)
        origin = replace(whole.origin, labels=question.labels)
        gaps = views.gaps_of(whole.gaps, arm) if len(whole.origin.labels) > 2 else whole.gaps
        findings[arm] = exact.judge(facts, exact.Context(question, gaps, origin))
        if rows := exact.comparable_rows(facts):
            samplings.append(_sampling(data, arm, rows))
    if samplings:
        seeds = np.cumsum([0, *(profile.units for profile in profiles[:-1])]).tolist()
        draw = partial(_draw_each, data.reader, whole, samplings)
        drawn = workers.regroup(workers.submit_each(draw, data.partitions, seeds), len(samplings))
        compared = workers.run_each(
            "arms compared", partial(_examine_samples, whole), samplings, drawn
        )
        for sampling, more in zip(samplings, compared, strict=True):
            findings[sampling.arm] += more
    return list(views.over_arms(whole.question, list(findings.values())))


def _facts(reader: Reader, whole: Whole, partition: Partition) -> list[list[exact.ExactCheck]]:
    problem = whole.problem(reader.experiment(partition))
    pairs = (views.against_control(problem, arm) for arm in range(1, len(whole.origin.labels)))
    return [exact.gather(pair) if len(pair.experiment) else [] for pair in pairs]


def _facts_of_ids(workers: Workers, posed: Posed) -> list[exact.ExactCheck]:
    data = posed.data
    groups = data.groups(sum(profile.rows for profile in posed.profiles))
    deal = partial(_rows_by_unit, data.reader.narrowed(unit_id=True, time=True), groups)
    pieces = workers.regroup(workers.submit_each(deal, data.partitions), groups)
    job = partial(_facts_by_unit, posed.whole)
    return list(chain.from_iterable(workers.run_each("groups of ids", job, pieces)))


def _rows_by_unit(reader: Reader, groups: int, partition: Partition) -> list[Experiment]:
    experiment = reader.experiment(partition)
    # As text, because a partition with a blank id may hold the others in another type.
    ids = parse_ids(pd.Series(experiment.origin.unit_ids))
    experiment = part_of(vars(experiment) | {"origin": replace(experiment.origin, unit_ids=ids)})
    return [take(experiment, rows) for rows in by_hash(ids, groups)]


def _facts_by_unit(whole: Whole, pieces: Sequence[Experiment]) -> list[exact.ExactCheck]:
    rows = stack(pieces)
    return exact.gather(whole.problem(rows), by_unit=True) if len(rows) else []


def _sampling(data: Dataset, arm: int, rows: int) -> _Sampling:
    columns = data.config.columns
    rate = min(1.0, min(SAMPLE_ROWS, _SAMPLE_CELLS / len(columns.needed)) / rows)
    has_ratio = rate < 1 and columns.propensity not in (None, "fit")
    return _Sampling(arm, rate, min(1.0, ROWS_FOR_THE_TOTAL / rows) if has_ratio else None)


def _draw_each(
    reader: Reader, whole: Whole, samplings: Sequence[_Sampling], partition: Partition, seed: int
) -> list[_Drawn]:
    problem = whole.problem(reader.experiment(partition))
    return [_draw(problem, sampling, seed) for sampling in samplings]


def _draw(problem: Problem, sampling: _Sampling, seed: int) -> _Drawn:
    """The rows keep their own arms' numbers, so that the whole's question can be put to them."""
    experiment, pair = problem.experiment, views.against_control(problem, sampling.arm)
    usable, compared = usable_rows(pair), pair.experiment
    places = np.flatnonzero(np.isin(experiment.arm, (0, sampling.arm)))

    def same_share_of_each_arm(share: float) -> Bools:
        rng, drawn = stream(seed, "health"), np.zeros_like(usable)
        for arm in (compared.treatment, ~compared.treatment):
            rows = np.flatnonzero(arm & usable)
            drawn[rng.choice(rows, int(len(rows) * share + rng.random()), replace=False)] = True
        return drawn

    at_random = same_share_of_each_arm(sampling.rate)
    extreme = concentration.extremes(compared, usable) if usable.any() else usable
    rows, larger = at_random | extreme, None
    if sampling.larger_rate:
        narrow = part_of(vars(experiment) | {"covariates": experiment.covariates[[]]})
        larger = take(narrow, places[same_share_of_each_arm(sampling.larger_rate)])
    no_id = copies.without_id(compared, usable)
    alike = copies.draw(compared, no_id, math.ceil(sampling.rate * no_id.sum()))
    drawn = take(experiment, places[rows])
    return _Drawn(drawn, at_random[rows], extreme[rows], larger, take(compared, alike))


def _examine_samples(whole: Whole, sampling: _Sampling, pieces: Sequence[_Drawn]) -> list[Finding]:
    findings, rate = [], sampling.rate
    if len(alike := stack([piece.with_copies for piece in pieces])):
        findings += copies.check(alike, np.arange(len(alike)), whole=rate == 1)
    drawn = stack([piece.rows for piece in pieces])
    at_random, extreme = np.hstack([[piece.at_random, piece.extreme] for piece in pieces])
    sample = _pair(whole, sampling.arm, take(drawn, np.flatnonzero(at_random)), rate)
    if exact.comparable_rows(exact.gather(sample)):  # A rare arm may be all but absent from it.
        more = [piece.larger for piece in pieces if piece.larger is not None]
        larger = (
            _pair(whole, sampling.arm, stack(more), sampling.larger_rate)
            if sampling.larger_rate
            else None
        )
        findings += compare_arms(sample, larger, arms=len(whole.question.labels) - 1)
    # An extreme row stands for itself, and any other for all those that were not drawn.
    stands_for = None if rate == 1 else np.where(extreme, 1, 1 / rate)
    rows = _pair(whole, sampling.arm, drawn, rate).experiment
    return [*findings, *concentration.check(rows, np.ones(len(rows), dtype=bool), stands_for)]


def _pair(whole: Whole, arm: int, sample: Experiment, rate: float) -> Problem:
    """A sample as a two-arm experiment, from which as large a share of other arms was dropped."""
    others = {label: round(rows * rate) for label, rows in whole.origin.other_arms.items()}
    origin = replace(sample.origin, other_arms=others)
    return views.against_control(whole.problem(part_of(vars(sample) | {"origin": origin})), arm)
