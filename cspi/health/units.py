"""Whether the rows are as many separate pieces of evidence as they seem."""

import numpy as np
import pandas as pd

from cspi.arrays import Bools
from cspi.data.experiment import Experiment
from cspi.health.finding import Finding
from cspi.text import counted, inline, quote

NO_USABLE_IDS = "blank ids"

# Repeats that could add more than this to the variance would loosen the guarantee noticeably.
_MOST_VARIANCE_FROM_REPEATS = 0.05
_FEW_ROWS = 5


def repeated_ids(experiment: Experiment) -> Finding | None:
    ids, origin = experiment.origin.unit_ids, experiment.origin
    if ids is None:
        return None
    subject = origin.subject("unit_id").replace("unit_id", "unit id", 1)
    if len(ids) and not ids.count():
        blank = "is blank or has lost digits in every row, so it cannot show repeats"
        return Finding(NO_USABLE_IDS, "warning", f"{subject} {blank}. Export the ids as text.")
    repeated = _repeated(ids)
    if not repeated.any():
        return Finding("unit ids", "pass", f"{subject} never repeats.")
    unit = pd.factorize(ids[repeated])[0]
    if experiment.cluster is not None:
        cluster = experiment.cluster[repeated]
        home = np.empty(unit.max() + 1, dtype=cluster.dtype)
        home[unit] = cluster
        strays = np.bincount(unit, cluster != home[unit])[unit] > 0
        if not strays.any():
            return Finding("unit ids", "pass", f"{subject} repeats only inside a cluster.")
        repeated[repeated], unit = strays, unit[strays]
    copies = np.bincount(unit)
    inflation = copies @ (copies - 1) / len(experiment)
    return Finding(
        "unit ids",
        "stop" if inflation > _MOST_VARIANCE_FROM_REPEATS else "warning",
        f"{subject} is repeated in {origin.locate(repeated)}, such as "
        f"{quote(ids[repeated].iloc[0])}. Rows of one unit are not separate evidence, so the "
        "bounds would be too narrow. Keep one row for each unit, or make the id the cluster.",
    )


def _repeated(ids: pd.Series) -> Bools:
    # Sorting integers takes a fraction of the time and memory of hashing them.
    if isinstance(ids.dtype, np.dtype) and ids.dtype.kind in "iu":
        ordered = np.sort(ids.to_numpy())
        if (ordered[1:] != ordered[:-1]).all():
            return np.zeros(len(ids), dtype=bool)
    return np.array(ids.duplicated(keep=False) & ids.notna())


def mixed_clusters(experiment: Experiment) -> Finding | None:
    cluster, origin = experiment.cluster, experiment.origin
    if cluster is None:
        return None
    sizes = np.bincount(cluster)
    treated = np.bincount(cluster[experiment.treatment], minlength=len(sizes))
    mixed = (treated > 0) & (treated < sizes)
    if not mixed.any():
        return Finding("clusters", "pass", "Each cluster is wholly in one arm.")
    return Finding(
        "clusters",
        "warning",
        f"Treatment varies within {mixed.sum():,} of the {len(sizes):,} values of "
        f"{inline(origin.subject('cluster'))}, in {origin.locate(mixed[cluster])}. That is fine if "
        "rows were randomised one by one. If whole clusters were, the ids or the arms are wrong: "
        "give the arm that each was assigned, not the one it received.",
    )


def concentrated_weight(experiment: Experiment, usable: Bools) -> Finding | None:
    """Whether the heaviest 1% of rows, or of clusters, outweigh the rest."""
    weight, cluster = experiment.weight, experiment.cluster
    if weight is None and cluster is None:
        return None
    by_unit = usable * (1.0 if weight is None else weight)
    if cluster is not None:
        by_unit = np.bincount(cluster, by_unit).astype(float)
    few = max(int(np.count_nonzero(by_unit)) // 100, 1)
    share = np.partition(by_unit, -few)[-few:].sum() / by_unit.sum()
    seen = (
        f"{share:.0%} of {inline(experiment.origin.subject('weight'))} is in the heaviest "
        f"{counted(few, 'row' if cluster is None else 'cluster')}"
    )
    if share <= 0.5:
        return Finding("weight", "pass", f"{seen}.")
    heaviest = np.zeros(len(by_unit), dtype=bool)
    heaviest[np.argpartition(by_unit, -few)[-few:]] = True
    rows = experiment.origin.locate(heaviest if cluster is None else heaviest[cluster])
    return Finding(
        "weight",
        "warning",
        f"{seen}: {rows}. The result says little about anyone else. Check those rows, and "
        "consider capping their weight.",
    )


def concentrated_variance(experiment: Experiment, usable: Bools) -> Finding | None:
    """Whether a handful of rows, by outcome, weight or propensity, make most of the noise."""
    noise = experiment.outcome - experiment.outcome.mean(where=usable)
    noise *= usable
    if experiment.weight is not None:
        noise *= experiment.weight
    if isinstance(experiment.propensity, np.ndarray):
        chance = experiment.propensity - ~experiment.treatment
        np.divide(noise, chance, out=noise, where=usable)
    largest = max(noise.max(), -noise.min())
    if not 0 < largest < np.inf:
        return None
    noise /= largest
    noise *= noise
    total, origin = noise.sum(), experiment.origin
    large = np.flatnonzero(noise > total / 100)
    few = large[np.argsort(-noise[large])[: np.clip(usable.sum() // 50, 1, _FEW_ROWS)]]
    if (share := noise[few].sum() / total) <= 0.5:
        return Finding("variance", "pass", "No handful of rows carries most of the variance.")
    marked = np.zeros(len(noise), dtype=bool)
    marked[few] = True
    return Finding(
        "variance",
        "warning",
        f"{share:.0%} of the variance of {inline(origin.subject('outcome'))} comes from "
        f"{origin.locate(marked)}, through their outcome, weight or propensity. The result rests "
        "on them. Check them for errors; a cap on the outcome helps if it is chosen beforehand.",
    )
