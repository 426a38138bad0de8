"""One side's rows, reduced to sums."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from cspi.arrays import ArmNumbers, Bools, Floats, Ints, raised, ratio
from cspi.estimation.pseudo_outcomes import PseudoOutcomes, pick
from cspi.estimation.sums import GuardSums, Level, Moments, Sums, Support, Tails
from cspi.policy.candidates import Candidates, UnitSums

_ROWS_FOR_USUAL_VALUE = 100_000


def sum_rows(
    candidates: Candidates, rows: PseudoOutcomes, *, guard: bool, usual: Floats | None = None
) -> Sums:
    """Sum over the rows that each rule moves.

    `usual` is from `usual_values`. Parts of a side must be given that of the whole side.
    """
    summer = _Summer(candidates, rows)
    return Sums(
        summer.moments(summer.gains), summer.support(), summer.guard(usual) if guard else None
    )


def sum_level(rows: PseudoOutcomes, ruled_out: Sequence[Bools]) -> Level:
    """Sum the outcome as it is today. `ruled_out` marks, for each arm, who could not be in it."""
    weight = (rows.arm == rows.start) / pick(rows.chances, rows.start)
    weight = weight if rows.weight is None else weight * rows.weight
    terms = weight * rows.metrics[0].observed
    unseen = sum(np.count_nonzero(out & (rows.start == arm)) for arm, out in enumerate(ruled_out))
    return Level(float(weight.sum()), float(terms.sum()), float(terms @ terms), float(unseen))


class _Summer:
    def __init__(self, candidates: Candidates, rows: PseudoOutcomes) -> None:
        self._rows, self._moves = rows, candidates.moves(rows.bins)
        self._units = self._moves.by_unit(rows.unit)
        weight = np.ones(len(rows.arm)) if rows.weight is None else rows.weight
        self._counted = weight > 0
        # The rows that were in each move's two arms. The control, or the earlier arm, comes first.
        self._pair: Any = (
            np.arange(2, dtype=np.int8)
            if len(rows.chances) == 2
            else np.array([np.minimum(rows.start, rows.end), np.maximum(rows.start, rows.end)])
        )
        self._arms = [(rows.arm == arm) & self._counted for arm in self._pair]
        self._compared = self._arms[0] | self._arms[1]
        if rows.unit is None:
            self._unit_weights = self._weight_of_own_unit = weight
        else:
            self._unit_weights = np.bincount(rows.unit, weight).astype(float)
            self._weight_of_own_unit = self._unit_weights[rows.unit]
        self.gains = [self._weighted(metric.pseudo_outcome) for metric in rows.metrics]

    def moments(self, metrics: Sequence[Floats]) -> Moments:
        total = by_weight = self._totals(metrics)
        if self._rows.weight is not None or self._rows.unit is not None:
            by_weight = self._totals([values * self._weight_of_own_unit for values in metrics])
        return Moments(
            weight=float(self._unit_weights.sum()),
            weight_squares=float(np.einsum("i,i", self._unit_weights, self._unit_weights)),
            total=total,
            total_by_weight=by_weight,
            products=_products(self._units, metrics),
        )

    def support(self) -> Support:
        by_arm = np.array([self._moves.total(arm) for arm in self._arms])
        return Support(
            rows=float(np.count_nonzero(self._counted)),
            moved=by_arm.sum(axis=0)
            if self._compared.ndim == 1
            else self._moves.total(self._counted),
            units=float(np.count_nonzero(self._unit_weights)),
            by_arm=by_arm,
            no_overlap=self._moves.total(self._rows.no_overlap & self._counted),
            weak_overlap=self._moves.total(self._rows.weak_overlap & self._counted),
        )

    def guard(self, usual: Floats | None) -> GuardSums:
        rows, moves, units = self._rows, self._moves, self._units
        earlier, later = (pick(rows.chances, arm) for arm in self._pair)
        spread = np.sqrt(earlier * later)
        # Within a cluster, moves in opposite directions offset each other.
        sign = np.sign(rows.end - rows.start)
        lean = np.cbrt((earlier - later) / spread)
        residuals = [self._weighted(metric.residual) for metric in rows.metrics]
        pooled = [values * (sign * self._compared) / spread for values in residuals]
        drawn = self._assignment_units()
        assigned = moves.by_unit(drawn)
        redrawn = partial(self._products_if_redrawn, assigned, self._per_other_in_stratum(drawn))
        leverage = self._weighted(np.abs(rows.leverage))
        events = self._events(usual)
        products = (
            redrawn(pooled) if len(rows.chances) == 2 else self._over_arms(redrawn, residuals)
        )
        squares = np.diag(products)
        if len(rows.chances) > 2 or rows.in_whole_stratum is not None:
            squares = np.concatenate(
                [assigned.powers(v, 2) + assigned.powers(-v, 2) for v in pooled]
            )
        return GuardSums(
            modelled_effect=self.moments([self._weighted(m.modelled_effect) for m in rows.metrics]),
            pooled_products=products,
            pooled_squares=squares,
            pooled_cubes=_cubes(assigned, [values * lean for values in pooled]),
            gain_cubes=_cubes(units, self.gains),
            moved_tails=self._tails(units.powers, moves.total(self._counted)),
            flank_tails=self._flank_tails(),
            leverage_squares=units.powers(leverage, 2),
            leverage_fourths=units.powers(leverage, 4),
            events=np.array([moves.total(marked & self._compared) for marked in events]),
            flank_events_by_arm=np.array(
                [[moves.flank_total(marked & arm) for marked in events] for arm in self._arms]
            ),
            clusters_by_arm=None
            if rows.unit is None
            else np.array([units.powers(arm.astype(float), 0) for arm in self._arms]),
        )

    def _tails(self, powers: Callable[[Floats, int], Floats], rows: Floats) -> Tails:
        losses = [-values for values in self.gains]
        return Tails(
            losses=np.array([[powers(values, power) for values in losses] for power in (2, 3, 4)]),
            gain_squares=np.array([powers(values, 2) for values in self.gains]),
            rows=rows,
        )

    def _flank_tails(self) -> Tails:
        """Sum row by row, because a rule may move only part of a cluster."""
        sound = self._counted & ~self._rows.no_overlap & ~self._rows.weak_overlap
        total = self._moves.flank_total
        return self._tails(lambda values, power: total(raised(values, power) * sound), total(sound))

    def _per_other_in_stratum(self, drawn: Ints | None) -> Floats | None:
        """1 / (n - 1) for the rows of a whole stratum in which n were assigned, and else 0."""
        rows = self._rows
        if rows.in_whole_stratum is None or rows.unit is None:
            return None
        share = None if drawn is None else 1 / np.bincount(drawn)[drawn]
        others = np.rint(np.bincount(rows.unit, share))[rows.unit] - 1.0
        return ratio(rows.in_whole_stratum.astype(float), others)

    def _products_if_redrawn(
        self, assigned: UnitSums, per_other: Floats | None, metrics: Sequence[Floats]
    ) -> Floats:
        """The products under a new assignment, which in a whole stratum only permutes the arms.

        A stratum's level then cancels for a rule that moves all its rows, and not for one that
        moves some. That loosens the rules' correlation, and so raises the critical value.
        """
        if per_other is None:
            return _products(assigned, metrics)
        apart = _products(assigned, [values * np.sqrt(1 + per_other) for values in metrics])
        return apart - _products(self._units, [values * np.sqrt(per_other) for values in metrics])

    def _over_arms(
        self, products: Callable[[Sequence[Floats]], Floats], residuals: Sequence[Floats]
    ) -> Floats:
        """Σ over arms of the products that would arise if every unit were in that arm.

        Rules that share an arm err together, by how rare that arm is. Rows of two arms alone
        cannot show that, so every row's residual stands in for every arm's.
        """
        rows, total = self._rows, []
        for arm, chance in enumerate(rows.chances):
            share = ((rows.end == arm) * 1.0 - (rows.start == arm)) / np.sqrt(chance)
            total.append(products([values * share for values in residuals]))
        return np.asarray(np.sum(total, axis=0))

    def _events(self, usual: Floats | None) -> list[Bools]:
        arm, observed = self._rows.arm, [metric.observed for metric in self._rows.metrics]
        if usual is None:
            sample, arms = slice(None, None, usual_step(len(arm))), len(self._rows.chances)
            usual = usual_values(arm[sample], arms, [values[sample] for values in observed])
        return [values != by_arm[arm] for values, by_arm in zip(observed, usual.T, strict=True)]

    def _weighted(self, values: Floats) -> Floats:
        return values if self._rows.weight is None else values * self._rows.weight

    def _assignment_units(self) -> Ints | None:
        """Take a cluster that is all in one arm as assigned whole, and any other row by row."""
        cluster = self._rows.cluster
        if cluster is None:
            return None
        some_arm = np.zeros(cluster.max(initial=0) + 1, dtype=np.intp)
        some_arm[cluster] = self._rows.arm
        mixed = np.bincount(cluster, self._rows.arm != some_arm[cluster])[cluster] > 0
        return np.where(mixed, len(some_arm) + np.arange(len(cluster)), cluster)

    def _totals(self, metrics: Sequence[Floats]) -> Floats:
        return np.concatenate([self._moves.total(values) for values in metrics])


def _cubes(units: UnitSums, metrics: Sequence[Floats]) -> Floats:
    return np.concatenate([units.powers(each, 3) - units.powers(-each, 3) for each in metrics])


def _products(units: UnitSums, metrics: Sequence[Floats]) -> Floats:
    return np.block([[units.products(first, second) for second in metrics] for first in metrics])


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
