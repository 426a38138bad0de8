"""Doubts that units had the same chance of treatment in every period and every cluster.

Where the chance varied with something that also moves the outcome, the pooled arms differ for that
reason alone. Strata mend it: each row's chance is then its stratum's, and these checks pass.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import chdtrc, stdtr

from cspi.arrays import Floats, Ints, ratio
from cspi.data.experiment import take
from cspi.estimation.nuisance.base import Training
from cspi.estimation.nuisance.features import Encoding
from cspi.estimation.nuisance.linear import fit_linear
from cspi.health.finding import Finding, found
from cspi.health.groups import SampledColumn, most_lopsided
from cspi.health.sample import UNLIKELY, Sample

_MOST_PERIODS = 400
_BLOCK_ROWS = 20
_LEAST_SWITCHES = 20
_INTERLEAVED = 0.8  # of the switches between arms that independent draws would give
_LEAST_MIXED_CLUSTERS = 3
_LEAST_SHIFT = 0.25  # in standard errors of the pooled comparison
# The shift must be unlikely by itself, and very unlikely together with the spread of the shares.
_LEVEL_OF_SHIFT, _LEVEL_OF_BOTH = 0.05, 1e-4


def check(sample: Sample) -> Iterator[Finding]:
    experiment = sample.experiment
    fitted = isinstance(experiment.propensity, str)
    if experiment.time is not None:
        if not (fitted and experiment.origin.name("time") in experiment.covariates):
            yield _over_time(sample, sample.take(experiment.time))
    elif not fitted and sample.cluster is None and experiment.origin.combine is None:
        yield from _along_the_rows(sample)
    if sample.cluster is not None:
        yield from _between_clusters(sample, pd.factorize(sample.cluster)[0], fitted)


def _over_time(sample: Sample, time: Floats) -> Finding:
    """Try runs of neighbouring times, for a ramp, and any set of days, for a weekly pattern."""
    subject = sample.experiment.origin.subject("time")
    columns = [SampledColumn(subject, time)]
    day, days = pd.factorize(np.floor(time))
    if len(days) <= _MOST_PERIODS:
        columns.append(SampledColumn(subject, day, pd.Index(days)))
    groups = filter(None, (most_lopsided(sample, c, 1, against_rest=True) for c in columns))
    worst = max(groups, key=lambda group: group.surprise, default=None)
    if worst is None or worst.surprise < UNLIKELY:
        return found("share over time", "pass", "steady_share", subject=subject)
    seen = {"subject": subject, "column": sample.experiment.origin.name("time")}
    shares = {"treated": worst.treated, "expected": worst.expected}
    return found("share over time", "doubt", "share_changes", **seen, **shares)


def _along_the_rows(sample: Sample) -> Iterator[Finding]:
    """Take blocks of neighbouring rows for clusters: tables are often in order of time or site."""
    block = np.arange(len(sample.rows)) // _BLOCK_ROWS
    if not _is_sorted(sample, block) and (errors := _doubtful_shift(sample, block)):
        yield found("along the rows", "doubt", "differs_along_rows", errors=errors)


def _is_sorted(sample: Sample, block: Ints) -> bool:
    """Whether the rows are in order of their arm or their outcome, even within groups."""
    treated, by_block = sample.treatment, np.bincount(block, sample.treatment)
    by_chance = float(2 * by_block @ (1 - by_block / np.bincount(block)))
    switches = np.count_nonzero(treated[1:] != treated[:-1])
    steps = np.diff(sample.take(sample.experiment.outcome))
    fewer, more = sorted([np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)])
    by_outcome = fewer < max(_LEAST_SWITCHES, more / 2)
    return bool(by_outcome or switches < max(_LEAST_SWITCHES, _INTERLEAVED * by_chance))


def _between_clusters(sample: Sample, cluster: Ints, fitted: bool) -> Iterator[Finding]:
    if _mixed(sample, cluster) < _LEAST_MIXED_CLUSTERS:
        return
    sample = replace(sample, chance=_fitted_chance(sample)) if fitted else sample
    origin = sample.experiment.origin
    seen = {"subject": origin.subject("cluster"), "column": origin.name("cluster")}
    if errors := _doubtful_shift(sample, cluster):
        yield found("inside clusters", "doubt", "differs_inside", **seen, errors=errors)
    else:
        yield found("inside clusters", "pass", "same_inside", **seen)


def _mixed(sample: Sample, cluster: Ints) -> int:
    treated = np.bincount(cluster, sample.treatment)
    return int(np.count_nonzero((treated > 0) & (treated < np.bincount(cluster))))


def _doubtful_shift(sample: Sample, cluster: Ints) -> float | None:
    """By how many standard errors the estimate moves inside clusters, if chance cannot say why."""
    shift, in_errors = _shift_inside(sample, cluster)
    by_luck = 2 * stdtr(_mixed(sample, cluster) - 1, -shift)
    unlikely = min(_LEVEL_OF_SHIFT, _LEVEL_OF_BOTH / max(_spread_of_shares(sample, cluster), 1e-99))
    return in_errors if by_luck < unlikely and in_errors > _LEAST_SHIFT else None


def _shift_inside(sample: Sample, cluster: Ints) -> tuple[float, float]:
    """Compare the arms pooled and inside clusters, as Hausman's test does.

    Returns:
        The difference as a t statistic, and its size in standard errors of the pooled comparison.
    """
    size = np.bincount(cluster)[cluster]
    weight, excess = sample.weight * (size > 1), sample.excess * (size > 1)
    pooled = excess - weight * excess.sum() / weight.sum()
    # Each row is set against the plain mean of the others: weights may depend on the arm.
    inside = excess - (np.bincount(cluster, excess)[cluster] - excess) / np.maximum(size - 1, 1)
    outcome, arm = (
        values - np.average(values, weights=weight)
        for values in (sample.take(sample.experiment.outcome), sample.treatment)
    )
    effects, errors = [], []
    for contrast in (pooled, inside):
        share = ratio(contrast, np.asarray(contrast @ arm))
        effects.append(share @ outcome)
        errors.append(np.bincount(cluster, share * (outcome - effects[-1] * arm)))
    noise = np.linalg.norm([errors[0] - errors[1], errors[0]], axis=1)
    shift, in_errors = ratio(np.full(2, abs(effects[0] - effects[1])), noise)
    return float(shift), float(in_errors)


def _spread_of_shares(sample: Sample, cluster: Ints) -> float:
    """The chance that independent draws spread the clusters' shares so far (Satterthwaite)."""
    variance = np.bincount(cluster, sample.variance)
    noise = variance @ variance - sample.variance @ sample.variance
    if noise <= 0:
        return 1.0
    together = np.square(np.bincount(cluster, sample.excess)).sum() - sample.excess @ sample.excess
    freedom = variance.sum() ** 2 / noise
    return float(chdtrc(freedom, freedom * max(1 + together / variance.sum(), 0)))


def _fitted_chance(sample: Sample) -> Floats:
    """What the covariates explain of the treatment, so that only the rest counts against it."""
    rows = take(sample.experiment, sample.rows)
    encoding = Encoding.learn(rows)
    training = Training(
        values=encoding.encode(rows),
        encoding=encoding,
        target=sample.treatment.astype(float),
        weight=sample.weight / sample.weight.mean(),
        for_stopping=np.zeros(len(rows), dtype=bool),
        is_propensity=True,
        seed=0,
    )
    return fit_linear(training).predict(training.values)
