"""One side's rows, reduced to sums."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from cspi.arrays import Bools, Floats, Ints
from cspi.estimation.pseudo_outcomes import Scores
from cspi.estimation.sums import GuardSums, Moments, Sums, Support, Tails
from cspi.policy.grid import Grid
from cspi.policy.moves import Units, group_rows, moved_total, raised, side_total

_ROWS_FOR_USUAL_VALUE = 100_000


def sum_scores(grid: Grid, scores: Scores, *, guard: bool, usual: Floats | None = None) -> Sums:
    """`usual` is from `usual_values`. Parts of a side must be given the whole side's."""
    summer = _Summer(grid, scores)
    return Sums(
        summer.moments([metric.score for metric in scores.metrics]),
        summer.support(),
        summer.guard(usual) if guard else None,
    )


class _Summer:
    def __init__(self, grid: Grid, scores: Scores) -> None:
        self._grid, self._scores = grid, scores
        self._units = group_rows(grid, scores.bins, scores.cluster)
        self._signs = np.tile(grid.direction, len(scores.metrics))
        weight = np.ones(len(scores.bins)) if scores.weight is None else scores.weight
        self._counted = weight > 0
        self._arms = (~scores.treatment, scores.treatment)
        if scores.cluster is None:
            self._unit_weights = self._weight_of_own_unit = weight
        else:
            self._unit_weights = np.bincount(scores.cluster, weight).astype(float)
            self._weight_of_own_unit = self._unit_weights[scores.cluster]

    def moments(self, metrics: Sequence[Floats]) -> Moments:
        weighted = [self._weighted(values) for values in metrics]
        total = by_weight = self._signed_totals(weighted)
        if self._scores.weight is not None or self._scores.cluster is not None:
            by_weight = self._signed_totals([row * self._weight_of_own_unit for row in weighted])
        return Moments(
            weight=float(self._unit_weights.sum()),
            weight_squares=float(np.einsum("i,i", self._unit_weights, self._unit_weights)),
            total=total,
            total_by_weight=by_weight,
            products=self._signed_products(self._units, weighted),
        )

    def support(self) -> Support:
        scores, grid = self._scores, self._grid
        cells = (2 * scores.bins + scores.treatment)[self._counted]
        by_arm = np.bincount(cells, minlength=2 * grid.bin_count).reshape(-1, 2).astype(float)
        return Support(
            units=float(np.count_nonzero(self._unit_weights)),
            by_arm=grid.outward(by_arm).T,
            no_overlap=self._count(scores.no_overlap),
            doubtful_overlap=self._count(scores.doubtful_overlap),
        )

    def guard(self, usual: Floats | None) -> GuardSums:
        scores, units = self._scores, self._units
        observed = [metric.observed for metric in scores.metrics]
        if usual is None:
            sample = slice(None, None, usual_step(len(scores.bins)))
            usual = usual_values(scores.treatment[sample], [values[sample] for values in observed])
        spread = np.sqrt(scores.propensity * (1 - scores.propensity))
        lean = np.cbrt((1 - 2 * scores.propensity) / spread)
        pooled = [self._weighted(metric.residual) / spread for metric in scores.metrics]
        assigned = group_rows(self._grid, scores.bins, self._assignment_units())
        leverage = self._weighted(np.abs(scores.inverse_propensity))
        weighted = [self._weighted(metric.score) for metric in scores.metrics]
        events = self._events(observed, usual)
        return GuardSums(
            modelled_effect=self.moments([metric.modelled_effect for metric in scores.metrics]),
            pooled_products=self._signed_products(assigned, pooled),
            pooled_cubes=self._signed_cubes(assigned, [values * lean for values in pooled]),
            score_cubes=self._signed_cubes(units, weighted),
            moved_tails=self._tails(weighted, units.powers, self._count(self._counted)),
            side_tails=self._side_tails(weighted),
            leverage_squares=units.powers(leverage, 2),
            leverage_fourths=units.powers(leverage, 4),
            events=np.array([self._count(marked) for marked in events]),
            side_events_by_arm=np.array(
                [[self._side_count(marked & arm) for marked in events] for arm in self._arms]
            ),
            clusters_by_arm=None if scores.cluster is None else self._clusters_by_arm(),
        )

    def _tails(
        self, metrics: Sequence[Floats], powers: Callable[[Floats, int], Floats], rows: Floats
    ) -> Tails:
        untreated = self._scores.bins < self._grid.first_treated_bin
        lost = [np.where(untreated, -values, values) for values in metrics]
        return Tails(
            losses=np.array([[powers(values, power) for values in lost] for power in (2, 3, 4)]),
            gain_squares=np.array([powers(-values, 2) for values in lost]),
            rows=rows,
        )

    def _side_tails(self, metrics: Sequence[Floats]) -> Tails:
        """Row by row, because a cutoff may move only part of a cluster."""
        grid, scores = self._grid, self._scores
        sound = self._counted & ~scores.no_overlap & ~scores.doubtful_overlap
        return self._tails(
            metrics,
            lambda values, power: side_total(grid, scores.bins, raised(values, power) * sound),
            self._side_count(sound),
        )

    def _events(self, observed: Sequence[Floats], usual: Floats) -> list[Bools]:
        return [
            values != np.where(self._scores.treatment, treated, control)
            for values, (control, treated) in zip(observed, usual.T, strict=True)
        ]

    def _clusters_by_arm(self) -> Floats:
        return np.array(
            [self._units.powers((arm & self._counted).astype(float), 0) for arm in self._arms]
        )

    def _assignment_units(self) -> Ints | None:
        """A cluster all in one arm was assigned as one; in any other, each row was."""
        cluster = self._scores.cluster
        if cluster is None:
            return None
        treated = np.bincount(cluster, self._scores.treatment)
        mixed = ((treated > 0) & (treated < np.bincount(cluster)))[cluster]
        return np.where(mixed, len(treated) + np.arange(len(cluster)), cluster)

    def _weighted(self, values: Floats) -> Floats:
        return values if self._scores.weight is None else values * self._scores.weight

    def _count(self, marked: Bools) -> Floats:
        return moved_total(self._grid, self._scores.bins[marked & self._counted], None)

    def _side_count(self, marked: Bools) -> Floats:
        return side_total(self._grid, self._scores.bins[marked & self._counted], None)

    def _signed_totals(self, metrics: Sequence[Floats]) -> Floats:
        totals = [moved_total(self._grid, self._scores.bins, values) for values in metrics]
        return self._signed(totals)

    def _signed_cubes(self, units: Units, metrics: Sequence[Floats]) -> Floats:
        return self._signed([units.powers(each, 3) - units.powers(-each, 3) for each in metrics])

    def _signed(self, by_metric: Sequence[Floats]) -> Floats:
        # Adding zero turns -0.0 into 0.0.
        return np.asarray(self._signs * np.concatenate(by_metric) + 0.0)

    def _signed_products(self, units: Units, metrics: Sequence[Floats]) -> Floats:
        blocks = [[units.products(first, second) for second in metrics] for first in metrics]
        return np.asarray(np.block(blocks) * np.outer(self._signs, self._signs) + 0.0)


def usual_step(rows: int) -> int:
    """The usual value is read from rows this far apart."""
    return rows // _ROWS_FOR_USUAL_VALUE + 1


def usual_values(treatment: Bools, metrics: Iterable[Floats]) -> Floats:
    """Arms × metrics: the median, which any outcome that mostly takes one value has.

    Rows off it are events. Each arm has its own, because a profit has the cost taken off one arm.
    """
    by_metric = [
        [np.median(values[arm]) if arm.any() else 0.0 for arm in (~treatment, treatment)]
        for values in metrics
    ]
    return np.array(by_metric, dtype=float).T
