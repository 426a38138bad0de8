"""The question and the assignment of a whole data set, worked out from its partitions."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cspi.arrays import Floats
from cspi.data.experiment import Experiment
from cspi.data.facts import total
from cspi.data.preparation import faults_of_cap
from cspi.design.assignment import CellCounts, assign
from cspi.design.overlap import Chance, Gap
from cspi.design.question import Problem, ask, require_columns
from cspi.design.rankings import baseline_of, candidates_for
from cspi.errors import InputError
from cspi.health.exact import Context
from cspi.policy.candidates import Candidates
from cspi.policy.cutoffs import NO_ONE
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.gaps import Search
from cspi.tasks.partitioned.ordering import OrderedValues, Tally, tally_of
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.partitioned.survey import Profile
from cspi.tasks.partitioned.workers import IN_ONE_PIECE, Workers

# Every worker holds the counts of all strata.
MAX_STRATA = 1_000_000


@dataclass(frozen=True, eq=False)
class Whole(Context):
    """All that a partition must be told of the whole."""

    counts: CellCounts

    def problem(self, experiment: Experiment) -> Problem:
        """Pose the question to some rows. A menu's bins are left to `binned`, as they cost more."""
        assignment = assign(experiment, self.gaps, self.counts)
        problem = Problem(experiment, self.question, assignment, np.arange(0))
        return binned(problem) if self.question.is_plain else problem


@dataclass(frozen=True, eq=False)
class Posed:
    """The partitions that hold rows to review, with their profiles and the question."""

    data: Dataset
    profiles: Sequence[Profile]
    whole: Whole


def binned(problem: Problem) -> Problem:
    if problem.bins.size:
        return problem
    return replace(problem, bins=problem.question.candidates.locate(problem.experiment.features))


def pose_whole(
    workers: Workers, data: Dataset, profiles: Sequence[Profile], outline: Experiment
) -> Posed:
    """Pose the question that a review in memory would, from totals over the partitions.

    `outline` has no rows, but the origin of them all.
    """
    settings, scores = data.config.asked, list(outline.scores)
    require_columns(outline, settings)
    cutoffs, gaps = _cutoffs_and_gaps(workers, data, profiles, outline)
    origin = replace(outline.origin, cap=_cap(workers, data))
    lowest = np.array([profile.least_outcome for profile in profiles])
    if faults := list(faults_of_cap({"origin": origin, "outcome": lowest})):
        raise InputError(*map(str, faults))
    data = replace(data, reader=data.reader.capped(origin.cap))
    candidates = candidates_for(settings, origin, scores, lambda names: [cutoffs[n] for n in names])
    reader = data.reader.narrowed(covariates=bool(candidates.baseline_rule.learnt))
    job = partial(_weights, reader, candidates, gaps)
    weight_by_bin, counts = workers.add_up("partitions binned", job, data.partitions)
    question = ask(
        settings,
        candidates,
        weight_by_bin,
        counts.rows.sum(axis=0),
        outline.propensity,
        outcome_name=origin.outcome_name,
        cap=origin.cap,
        has_cost=any(profile.has_cost for profile in profiles),
        has_predictions=outline.predictions is not None,
    )
    return Posed(data, profiles, Whole(question, gaps, origin, counts))


def _cap(workers: Workers, data: Dataset) -> float | None:
    """Where outcomes are clipped. A percentile is that of all units of all partitions."""
    if not isinstance(cap := data.config.columns.cap, str):
        return None if cap is None else float(cap)
    job = partial(_outcomes, data.reader.narrowed().capped(None))
    ordered = OrderedValues(workers, job, data.partitions, range_rows=data.group_rows)
    return ordered.percentile(float(cap[:-1]))


def _cutoffs_and_gaps(
    workers: Workers, data: Dataset, profiles: Sequence[Profile], outline: Experiment
) -> tuple[dict[str, Floats], tuple[Gap, ...]]:
    """Each score's default cutoffs, and its gaps for each arm."""
    settings, reader, arms = data.config.asked, data.reader.narrowed(), len(outline.origin.labels)
    today = baseline_of(settings, outline.origin, list(outline.scores))
    below, strata = settings.goal.treat_below, _count_strata(workers, data)
    sign, rows = -1 if below else 1, sum(profile.rows for profile in profiles)
    units_by_arm = total([profile.units_by_arm for profile in profiles])
    fitted, searched = isinstance(outline.propensity, str), range(arms) if arms > 2 else [1]
    chances = {arm: Chance(rows, units_by_arm[arm], fitted) for arm in searched}
    cutoffs, gaps = {}, []
    for name in outline.scores:
        baseline = sign * (today.cutoff if name == today.score else NO_ONE)
        search = Search(reader, name, chances, strata, sign, baseline)
        ordered = search.order(workers, data)
        cutoffs[name] = ordered.default_cutoffs(below)
        for arm in searched:
            gaps += search.gaps(workers, data, ordered, arm)
    shown = outline.origin.shown
    return cutoffs, tuple(
        replace(gap, low=shown(gap.low, gap.score), high=shown(gap.high, gap.score)) for gap in gaps
    )


def _count_strata(workers: Workers, data: Dataset) -> CellCounts | None:
    if not data.config.columns.strata:
        return None
    job = partial(_strata, data.reader.narrowed())
    counts = workers.add_up("partitions counted", job, data.partitions)
    if len(counts.keys) > MAX_STRATA:
        raise InputError(
            f"There are {len(counts.keys):,} strata, and the limit for a partitioned review is "
            f"{MAX_STRATA:,}. Review it {IN_ONE_PIECE}."
        )
    return counts


def _strata(reader: Reader, partition: Partition) -> CellCounts:
    return CellCounts.of(reader.experiment(partition), ())


def _outcomes(reader: Reader, partition: Partition) -> Tally:
    return tally_of(reader.experiment(partition).outcome)


def _weights(
    reader: Reader, candidates: Candidates, gaps: tuple[Gap, ...], partition: Partition
) -> tuple[Floats, CellCounts]:
    """A partition's weight in each bin, and its counts by cell."""
    rows = reader.experiment(partition)
    by_bin = candidates.weigh(candidates.locate(rows.features), rows.weight)
    return by_bin, CellCounts.of(rows, gaps)
