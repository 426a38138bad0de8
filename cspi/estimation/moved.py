"""One side's rows under a set of rules: what all sums over moved rows start from."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cspi.arrays import Floats
from cspi.estimation.pseudo_outcomes import PseudoOutcomes
from cspi.estimation.sums import Moments, Support
from cspi.policy.candidates import Candidates, UnitSums


class MovedRows:
    """Sums values over the rows that each rule moves.

    Attributes:
        units: Sums by independent unit, for products and powers.
        counted: The rows whose weight is not zero.
        pair: The two arms of each move. The control, or the earlier arm, comes first.
        in_arm: The counted rows that were in each of those arms, and `compared` those in either.
        gains: Each metric's weighted pseudo-outcomes.
    """

    def __init__(self, candidates: Candidates, rows: PseudoOutcomes) -> None:
        self.rows, self.moves = rows, candidates.moves(rows.bins)
        self.units = self.moves.by_unit(rows.unit)
        weight = np.ones(len(rows.arm)) if rows.weight is None else rows.weight
        self.counted = weight > 0
        self.pair: Any = (
            np.arange(2, dtype=np.int8)
            if len(rows.chances) == 2
            else np.array([np.minimum(rows.start, rows.end), np.maximum(rows.start, rows.end)])
        )
        self.in_arm = [(rows.arm == arm) & self.counted for arm in self.pair]
        self.compared = self.in_arm[0] | self.in_arm[1]
        if rows.unit is None:
            self._unit_weights = self._weight_of_own_unit = weight
        else:
            self._unit_weights = np.bincount(rows.unit, weight).astype(float)
            self._weight_of_own_unit = self._unit_weights[rows.unit]
        self.gains = [self.weighted(metric.pseudo_outcome) for metric in rows.metrics]

    def weighted(self, values: Floats) -> Floats:
        return values if self.rows.weight is None else values * self.rows.weight

    def moments(self, metrics: Sequence[Floats]) -> Moments:
        total = by_weight = self._totals(metrics)
        if self.rows.weight is not None or self.rows.unit is not None:
            by_weight = self._totals([values * self._weight_of_own_unit for values in metrics])
        return Moments(
            weight=float(self._unit_weights.sum()),
            weight_squares=float(np.einsum("i,i", self._unit_weights, self._unit_weights)),
            total=total,
            total_by_weight=by_weight,
            products=products_of(self.units, metrics),
        )

    def support(self) -> Support:
        total = self.moves.total
        by_arm = np.array([total(marked) for marked in self.in_arm])
        return Support(
            rows=float(np.count_nonzero(self.counted)),
            moved=by_arm.sum(axis=0) if len(self.rows.chances) == 2 else total(self.counted),
            units=float(np.count_nonzero(self._unit_weights)),
            by_arm=by_arm,
            no_overlap=total(self.rows.no_overlap & self.counted),
            weak_overlap=total(self.rows.weak_overlap & self.counted),
        )

    def _totals(self, metrics: Sequence[Floats]) -> Floats:
        return np.concatenate([self.moves.total(values) for values in metrics])


def products_of(units: UnitSums, metrics: Sequence[Floats]) -> Floats:
    """Σ U·Uᵀ over the units, where U has an entry for each metric and rule, metric by metric."""
    return np.block([[units.products(first, second) for second in metrics] for first in metrics])
