"""Whether a few rows carry most of the weight, or most of the noise."""

from collections.abc import Iterator

import numpy as np

from cspi.arrays import Bools, Floats
from cspi.data.experiment import Experiment
from cspi.health.finding import Finding, found

_FEW_ROWS = 5


def check(
    experiment: Experiment, usable: Bools, stands_for: Floats | None = None
) -> Iterator[Finding]:
    """Run both checks. In a sample, `stands_for` says how many rows each one represents."""
    if experiment.weight is not None or experiment.cluster is not None:
        yield _weight(experiment, usable, stands_for)
    noise = _noise(experiment, usable, experiment.outcome.mean(where=usable))
    if stands_for is not None:
        noise *= np.sqrt(stands_for)
    if 0 < (largest := noise.max()) < np.inf:
        noise /= largest
        yield _variance(experiment, usable, np.square(noise, out=noise))


def extremes(experiment: Experiment, usable: Bools) -> Bools:
    """The few heaviest and noisiest rows, which a sample must hold for `check` to see them."""
    weight = usable * (1.0 if experiment.weight is None else experiment.weight)
    marked = np.zeros_like(usable)
    for size in (weight, _noise(experiment, usable, float(np.median(experiment.outcome)))):
        marked[np.argsort(size)[-_FEW_ROWS:]] = True
    return marked & usable


def _noise(experiment: Experiment, usable: Bools, centre: float) -> Floats:
    """How far each usable row can move an estimate, through its outcome, weight and propensity."""
    noise = experiment.outcome - centre
    noise *= usable
    if experiment.weight is not None:
        noise *= experiment.weight
    if isinstance(experiment.propensity, np.ndarray):
        np.divide(noise, experiment.propensity - ~experiment.treatment, out=noise, where=usable)
    return np.abs(noise, out=noise)


def _weight(experiment: Experiment, usable: Bools, stands_for: Floats | None) -> Finding:
    """Whether the heaviest 1% of rows, or of clusters, outweigh the rest."""
    weight, cluster, origin = experiment.weight, experiment.cluster, experiment.origin
    by_unit = usable * (1.0 if weight is None else weight)
    if weight is not None and stands_for is not None:
        by_unit *= stands_for
    if cluster is not None:
        by_unit = np.bincount(cluster, by_unit).astype(float)
    few = max(int(np.count_nonzero(by_unit)) // 100, 1)
    share = np.partition(by_unit, -few)[-few:].sum() / by_unit.sum()
    seen = {"subject": origin.subject("weight"), "share": share, "few": few}
    seen |= {"unit": "row" if cluster is None else "cluster", "sampled": stands_for is not None}
    if share <= 0.5:
        return found("weight", "pass", "even_weight", **seen)
    heaviest = np.argpartition(by_unit, -few)[-few:]
    rows = origin.find(heaviest if cluster is None else np.isin(cluster, heaviest))
    return found("weight", "warning", "concentrated_weight", **seen, rows=rows)


def _variance(experiment: Experiment, usable: Bools, variance: Floats) -> Finding:
    """Whether a handful of rows make most of the variance."""
    total, origin = variance.sum(), experiment.origin
    large = np.flatnonzero(variance > total / 100)
    few = large[np.argsort(-variance[large])[: np.clip(usable.sum() // 50, 1, _FEW_ROWS)]]
    if (share := variance[few].sum() / total) <= 0.5:
        return found("variance", "pass", "even_variance", share=share)
    seen = {"subject": origin.subject("outcome"), "share": share, "rows": origin.find(few)}
    return found("variance", "warning", "concentrated_variance", **seen)
