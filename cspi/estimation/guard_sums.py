"""The sums that the small-sample guard needs. `cspi.inference.guard` says how each is used.

Each of the `guard_jobs` gives some fields of `GuardSums`, and depends on no other.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from cspi.arrays import ArmNumbers, Floats, Ints, raised, ratio
from cspi.estimation.moved import MovedRows, products_of
from cspi.estimation.pseudo_outcomes import PseudoOutcomes, pick
from cspi.estimation.sums import Tails
from cspi.policy.candidates import UnitSums

Fields = dict[str, Any]

_ROWS_FOR_USUAL_VALUE = 100_000


def guard_jobs(moved: MovedRows, usual: Floats | None) -> list[Callable[[], Fields]]:
    """The longest come first, so that threads which share them end together."""
    jobs = (_if_redrawn, _moved_tails, _flank_tails, _leverage, _modelled_effect)
    return [*(partial(job, moved) for job in jobs), partial(_events, moved, usual)]


def _if_redrawn(moved: MovedRows) -> Fields:
    """The spread and the skew that the residuals would give if the assignment were drawn again."""
    rows, drawn = moved.rows, _assignment_units(moved.rows)
    earlier, later = (pick(rows.chances, arm) for arm in moved.pair)
    spread = np.sqrt(earlier * later)
    # Within a cluster, moves in opposite directions offset each other.
    sign = np.sign(rows.end - rows.start)
    residuals = [moved.weighted(metric.residual) for metric in rows.metrics]
    pooled = [values * (sign * moved.compared) / spread for values in residuals]
    assigned, per_other = moved.moves.by_unit(drawn), _per_other_in_stratum(rows, drawn)

    def products(metrics: Sequence[Floats]) -> Floats:
        """In a whole stratum, a new assignment only permutes the arms.

        The stratum's level then cancels for a rule that moves all its rows, and not for one that
        moves some. That loosens the rules' correlation, and so raises the critical value.
        """
        if per_other is None:
            return products_of(assigned, metrics)
        apart = products_of(assigned, [values * np.sqrt(1 + per_other) for values in metrics])
        return apart - products_of(moved.units, [values * np.sqrt(per_other) for values in metrics])

    two_arms = len(rows.chances) == 2
    joint = products(pooled) if two_arms else _over_arms(rows, products, residuals)
    squares = np.diag(joint)
    if not two_arms or per_other is not None:
        squares = np.concatenate([assigned.powers(v, 2) + assigned.powers(-v, 2) for v in pooled])
    imbalance = np.cbrt((earlier - later) / spread)
    cubes = _cubes(assigned, [values * imbalance for values in pooled])
    return {
        "pooled_products": joint,
        "pooled_squares": squares,
        "pooled_cubes": cubes,
        "rows_in_whole_strata": 0.0 if per_other is None else float(np.count_nonzero(per_other)),
    }


def _assignment_units(rows: PseudoOutcomes) -> Ints | None:
    """Take a cluster that is all in one arm as assigned whole, and any other row by row."""
    if (cluster := rows.cluster) is None:
        return None
    some_arm = np.zeros(cluster.max(initial=0) + 1, dtype=np.intp)
    some_arm[cluster] = rows.arm
    mixed = np.bincount(cluster, rows.arm != some_arm[cluster])[cluster] > 0
    return np.where(mixed, len(some_arm) + np.arange(len(cluster)), cluster)


def _per_other_in_stratum(rows: PseudoOutcomes, drawn: Ints | None) -> Floats | None:
    """1 / (n - 1) for the rows of a whole stratum in which n were assigned, and else 0."""
    if rows.in_whole_stratum is None or rows.unit is None:
        return None
    share = None if drawn is None else 1 / np.bincount(drawn)[drawn]
    others = np.rint(np.bincount(rows.unit, share))[rows.unit] - 1.0
    return ratio(rows.in_whole_stratum.astype(float), others)


def _over_arms(
    rows: PseudoOutcomes,
    products: Callable[[Sequence[Floats]], Floats],
    residuals: Sequence[Floats],
) -> Floats:
    """Σ over arms of the products that would arise if every unit were in that arm.

    Rules that share an arm err together, by how rare that arm is. Rows of two arms alone cannot
    show that, so every row's residual stands in for every arm's.
    """
    by_arm = []
    for arm, chance in enumerate(rows.chances):
        share = ((rows.end == arm) * 1.0 - (rows.start == arm)) / np.sqrt(chance)
        by_arm.append(products([values * share for values in residuals]))
    return np.asarray(np.sum(by_arm, axis=0))


def _moved_tails(moved: MovedRows) -> Fields:
    tails = _tails(moved.gains, moved.units.powers, moved.moves.total(moved.counted))
    _, of_losses, _ = tails.losses
    of_gains = np.array([moved.units.powers(values, 3) for values in moved.gains])
    return {"moved_tails": tails, "gain_cubes": (of_gains - of_losses).ravel()}


def _flank_tails(moved: MovedRows) -> Fields:
    """Sum row by row, because a rule may move only part of a cluster."""
    sound = moved.counted & ~moved.rows.no_overlap & ~moved.rows.weak_overlap
    total = moved.moves.flank_total

    def powers(values: Floats, power: int) -> Floats:
        return total(raised(values, power) * sound)

    return {"flank_tails": _tails(moved.gains, powers, total(sound))}


def _tails(gains: Sequence[Floats], powers: Callable[[Floats, int], Floats], rows: Floats) -> Tails:
    losses = [-values for values in gains]
    return Tails(
        losses=np.array([[powers(values, power) for values in losses] for power in (2, 3, 4)]),
        gain_squares=np.array([powers(values, 2) for values in gains]),
        rows=rows,
    )


def _cubes(units: UnitSums, metrics: Sequence[Floats]) -> Floats:
    return np.concatenate([units.powers(each, 3) - units.powers(-each, 3) for each in metrics])


def _leverage(moved: MovedRows) -> Fields:
    """What tells how many units a rule's estimate really rests on."""
    powers, leverage = moved.units.powers, moved.weighted(np.abs(moved.rows.leverage))
    clusters = None
    if moved.rows.unit is not None:
        clusters = np.array([powers(marked.astype(float), 0) for marked in moved.in_arm])
    return {
        "leverage_squares": powers(leverage, 2),
        "leverage_fourths": powers(leverage, 4),
        "clusters_by_arm": clusters,
    }


def _modelled_effect(moved: MovedRows) -> Fields:
    effects = [moved.weighted(metric.modelled_effect) for metric in moved.rows.metrics]
    return {"modelled_effect": moved.moments(effects)}


def _events(moved: MovedRows, usual: Floats | None) -> Fields:
    """Count the values other than their arm's usual one."""
    rows, moves = moved.rows, moved.moves
    observed = [metric.observed for metric in rows.metrics]
    if usual is None:
        sample = slice(None, None, usual_step(len(rows.arm)))
        usual = usual_values(rows.arm[sample], len(rows.chances), [v[sample] for v in observed])
    events = [values != by_arm[rows.arm] for values, by_arm in zip(observed, usual.T, strict=True)]
    on_flank = [[moves.flank_total(marked & arm) for marked in events] for arm in moved.in_arm]
    return {
        "events": np.array([moves.total(marked & moved.compared) for marked in events]),
        "flank_events_by_arm": np.array(on_flank),
    }


def usual_step(rows: int) -> int:
    """How far apart the rows are from which the usual value is read."""
    return rows // _ROWS_FOR_USUAL_VALUE + 1


def usual_values(arm: ArmNumbers | Ints, arms: int, metrics: Iterable[Floats]) -> Floats:
    """Find each arm's usual value of each metric, as arms × metrics. Any other is an event.

    It is the median, which is the common value of an outcome that mostly takes one. Each arm has
    its own, because a profit has the cost taken off one arm.
    """
    by_arm = [arm == number for number in range(arms)]
    by_metric = [
        [np.median(values[rows]) if rows.any() else 0.0 for rows in by_arm] for values in metrics
    ]
    return np.array(by_metric, dtype=float).T
