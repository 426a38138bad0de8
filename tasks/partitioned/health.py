"""The health checks of a whole data set. No check ever sees one partition as if it were all.

Checks of coverage and range get the whole's exact counts. Those that compare the arms work on a
sample in memory too; here it is drawn across all partitions and examined on one worker.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cspi import health
from cspi.arrays import Bools, Floats, stream
from cspi.data.arms import reversed_arms
from cspi.data.experiment import Experiment
from cspi.health import Finding, copies, coverage, sample_ratio, units, values
from cspi.health.sample import draw_sample
from cspi.inference.guard import LEAST_CLUSTERS_PER_ARM, LEAST_ROWS_PER_ARM
from cspi.tasks.partitioned import identities
from cspi.tasks.partitioned.dataset import Dataset
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.parts import changed, outline, stack, take
from cspi.tasks.partitioned.posing import Posed, Terms, usable
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.partitioned.survey import Profile
from cspi.tasks.partitioned.workers import Held, Workers
from cspi.text import counted

SAMPLE_ROWS = 200_000
_SAMPLE_CELLS = 10_000_000
_ROWS_FOR_THE_RATIO = 1_000_000
_EXTREMES = 5

# Rows of a partition, which of them were drawn at random, and which were taken as extremes.
_Drawn = tuple[Experiment, Bools, Bools]


def examine(
    workers: Workers, data: Dataset, profiles: Sequence[Profile], posed: Posed
) -> list[Finding]:
    ends = outline(
        data.config.columns,
        2,
        score=_ends([profile.score_range for profile in profiles]),
        outcome=_ends([profile.outcome_range for profile in profiles]),
    )
    sizes = None if coverage.decided_by_rule(posed.outline) else _arm_sizes(data, posed)
    ids = identities.repeated_ids(workers, data, profiles)
    exact = [
        coverage.overlap(posed.outline),
        sizes,
        values.score_varies(ends),
        values.outcome_varies(ends),
        values.baseline_in_range(posed.terms.problem(ends)),
        values.cutoffs_in_range(posed.terms.problem(ends)),
        _reversed_arms(data),
        ids,
        _mixed_clusters(data, profiles),
    ]
    findings = list(filter(None, exact))
    if sizes and sizes.status == "pass":
        known = {finding.check for finding in findings}
        sampled = _compare_arms(workers, data, profiles, posed, ids)
        findings += [finding for finding in sampled if finding.check not in known]
    return findings


def _ends(ranges: Sequence[tuple[float, float]]) -> Floats:
    return np.array([np.min(ranges), np.max(ranges)])


def _reversed_arms(data: Dataset) -> Finding | None:
    doubts = reversed_arms(data.config.columns, data.reader.vocabulary.arms.dropna().index)
    return Finding("arm labels", "warning", doubts[0]) if doubts else None


def _arm_sizes(data: Dataset, posed: Posed) -> Finding:
    sizes = [("row", LEAST_ROWS_PER_ARM, posed.usable_rows)]
    if data.config.columns.cluster is not None:
        sizes.append(("cluster", LEAST_CLUSTERS_PER_ARM, posed.usable_clusters))
    for unit, least, (control, treated) in sizes:
        seen = (
            f"With overlap and weight, there are {counted(treated, f'treated {unit}')} and "
            f"{counted(control, f'control {unit}')}."
        )
        if min(control, treated) < least:
            remedy = f"An effect cannot be told from luck with fewer than {least} in an arm."
            return Finding("arm sizes", "stop", f"{seen} {remedy} Collect more {unit}s.")
    return Finding("arm sizes", "pass", seen)


def _mixed_clusters(data: Dataset, profiles: Sequence[Profile]) -> Finding | None:
    for partition, profile in zip(data.partitions, profiles, strict=True):
        if (finding := profile.mixed_clusters) and finding.status != "pass":
            where = f"In {partition.name}, the first file to show it:"
            return replace(finding, message=f"{where} {finding.message}")
    return profiles[0].mixed_clusters


def _compare_arms(
    workers: Workers, data: Dataset, profiles: Sequence[Profile], posed: Posed, ids: Finding | None
) -> list[Finding]:
    columns, terms, rows = data.config.columns, posed.terms, int(posed.usable_rows.sum())

    def draw(reader: Reader, rate: float) -> list[Held]:
        job, firsts = partial(_draw, reader, terms, rate), identities.first_units(profiles)
        return workers.submit_each(job, data.partitions, firsts)

    rate = min(1.0, min(SAMPLE_ROWS, _SAMPLE_CELLS / len(columns.needed)) / rows)
    wide = data.reader.narrowed(covariates=True)
    findings = workers.run(_examine_sample, terms, rate, draw(wide, rate))
    if rate < 1 and columns.propensity not in (None, "fit"):
        larger = draw(data.reader.narrowed(), min(1.0, _ROWS_FOR_THE_RATIO / rows))
        findings += filter(None, [workers.run(_sample_ratio, terms, larger)])
    by_check = {finding.check: finding for finding in findings}
    if ids and ids.check != units.NO_USABLE_IDS:
        del by_check[copies.CHECK]  # The ids have been checked, and the sample has none.
    elif rate < 1:
        job = partial(_draw_with_copies, wide, terms, rate)
        pieces = workers.submit_each(job, data.partitions, identities.first_units(profiles))
        by_check[copies.CHECK] = workers.run(_copied_rows, pieces)
    return list(by_check.values())


def _draw_with_copies(
    reader: Reader, terms: Terms, rate: float, partition: Partition, first: int
) -> Experiment:
    """A random sample parts a row from its copies, so every partition draws by the rows' values."""
    experiment = reader.experiment(partition)
    counts = usable(experiment, terms.problem(experiment).assignment.no_overlap)
    rows = copies.draw(experiment, counts, math.ceil(rate * counts.sum()))
    return take(_numbered_from(first, experiment), rows)


def _copied_rows(pieces: Sequence[Experiment]) -> Finding:
    sample = stack(pieces)
    return copies.check(sample, np.arange(len(sample)), whole=False)


def _numbered_from(first: int, experiment: Experiment) -> Experiment:
    if experiment.cluster is None:
        return experiment
    return changed(experiment, cluster=first + experiment.cluster)


def _draw(reader: Reader, terms: Terms, rate: float, partition: Partition, first: int) -> _Drawn:
    """The same share of each arm, and the few rows that could outweigh any sample."""
    experiment = reader.experiment(partition)
    counts = usable(experiment, terms.problem(experiment).assignment.no_overlap)
    rng, (drawn, extreme) = stream(first, "health"), np.zeros((2, len(counts)), dtype=bool)
    for arm in (experiment.treatment, ~experiment.treatment):
        rows = np.flatnonzero(arm & counts)
        drawn[rng.choice(rows, int(len(rows) * rate + rng.random()), replace=False)] = True
    for size in _sizes(experiment):
        extreme[np.argsort(size * counts)[-_EXTREMES:]] = True
    extreme &= counts
    rows = np.flatnonzero(drawn | extreme)
    return take(_numbered_from(first, experiment), rows), drawn[rows], extreme[rows]


def _sizes(experiment: Experiment) -> list[Floats]:
    """How much each row weighs, and how much noise it could add."""
    weight = np.ones(len(experiment)) if experiment.weight is None else experiment.weight
    noise = weight * np.abs(experiment.outcome - np.median(experiment.outcome))
    if isinstance(experiment.propensity, np.ndarray):
        noise /= np.abs(experiment.propensity - ~experiment.treatment)
    return [weight, noise]


def _stacked(pieces: Sequence[_Drawn]) -> _Drawn:
    experiments, drawn, extreme = zip(*pieces, strict=True)
    return stack(experiments), np.concatenate(drawn), np.concatenate(extreme)


def _examine_sample(terms: Terms, rate: float, pieces: Sequence[_Drawn]) -> list[Finding]:
    rows, drawn, extreme = _stacked(pieces)
    findings = list(health.examine(terms.problem(take(rows, np.flatnonzero(drawn)))))
    if rate == 1:
        return findings
    # An extreme row stands for itself, and any other for all those that were not drawn.
    stands_for, everyone = np.where(extreme, 1, 1 / rate), np.ones(len(rows), dtype=bool)
    weight = 1.0 if rows.weight is None else rows.weight
    by_weight = rows if rows.weight is None else changed(rows, weight=weight * stands_for)
    by_noise = changed(rows, weight=weight * np.sqrt(stands_for))
    if heavy := units.concentrated_weight(by_weight, everyone):
        findings.append(replace(heavy, message=f"In a sample of the rows, {heavy.message}"))
    return [*findings, *filter(None, [units.concentrated_variance(by_noise, everyone)])]


def _sample_ratio(terms: Terms, pieces: Sequence[_Drawn]) -> Finding | None:
    rows, drawn, _ = _stacked(pieces)
    problem = terms.problem(rows)
    return sample_ratio.check(problem, drawn, draw_sample(problem, drawn, SAMPLE_ROWS))
