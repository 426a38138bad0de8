"""Candidates on several scores and arms, under one baseline.

Along each score, rows are binned by their arm today, the arm that a learnt score picks for them,
and the cutoffs that they lie between. A rule is then a small table from bins to arms, and the
covariance of two scores' rules needs only sums over their cross-tabulated bins.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Floats, Ints
from cspi.policy.candidates import Family, destinations
from cspi.policy.grid import Grid
from cspi.policy.menu_sums import MenuMoves, Reach
from cspi.policy.rule import Rule
from cspi.threads import side_by_side


@dataclass(frozen=True, eq=False)
class Ranking:
    """A score and its cutoffs. `rule` is any rule on it; with `one_arm`, only its arm is given."""

    rule: Rule
    cutoffs: Floats
    one_arm: bool = False


class _Binning:
    """One ranking's bins, and the arm that each of its rules gives in each.

    Attributes:
        today: The baseline's arm in each bin.
        arms: Rules × bins.
        names: The arms that its rules give, each of which has a list in `rules`.
    """

    def __init__(self, ranking: Ranking, baseline: Rule) -> None:
        self.rule, arms = ranking.rule, len(baseline.labels)
        is_todays = self.rule.ranks_like(baseline)
        edge = baseline.cutoff if is_todays else np.inf
        self._grid = grid = Grid(ranking.cutoffs, edge, self.rule.treat_below)
        self._shape = (arms, arms if self.rule.learnt else 1, grid.bin_count)
        self.today, picked, position = np.indices(self._shape).reshape(3, -1)
        names = [self.rule.arm] if self.rule.learnt or ranking.one_arm else baseline.labels[1:]
        given = [
            picked if self.rule.learnt else np.array(self.rule.number_of(arm)) for arm in names
        ]
        self.arms = np.vstack([grid.treated_bins()[:, position] * arm for arm in given])
        self.rules = [
            [
                replace(self.rule, cutoff=at, arm=None if at == np.inf else arm)
                for at in grid.cutoffs.tolist()
            ]
            for arm in names
        ]
        self.names = names
        # Bins that no row can be in must not count as moved.
        self.possible = np.ones(len(position), dtype=bool)
        if is_todays or np.isinf(baseline.cutoff):
            treated = position >= grid.first_treated_bin if is_todays else baseline.cutoff < 0
            self.possible = (self.today > 0) == treated
        for end, outside in ((-np.inf, 0), (np.inf, grid.bin_count - 1)):
            if end in grid.cutoffs or end == edge:
                self.possible &= position != outside

    def bins(self, today: Ints, score: Floats, arm: Ints | int) -> Ints:
        picked = arm if self.rule.learnt else 0
        return (today * self._shape[1] + picked) * self._shape[2] + self._grid.bins(score)


class _Listing(NamedTuple):
    """A menu's distinct rules. `arms` has, for each ranking, the rules that it adds × its bins."""

    rules: list[Rule]
    families: list[Family]
    arms: list[Ints]


@dataclass(frozen=True, eq=False)
class Menu:
    """Every cutoff of every ranking, with every arm. It implements `Candidates`.

    Rules that treat alike, such as "no one" on each score, are listed once, under the first score.
    """

    baseline_rule: Rule
    rankings: Sequence[Ranking]

    @cached_property
    def _binnings(self) -> list[_Binning]:
        return [_Binning(ranking, self.baseline_rule) for ranking in self.rankings]

    @cached_property
    def _listing(self) -> _Listing:
        positions: dict[str, int] = {}
        rules: list[Rule] = []
        families, tables = [], []
        for binning in self._binnings:
            added = []
            for row, rule in enumerate(rule for family in binning.rules for rule in family):
                if positions.setdefault(rule.key, len(rules)) == len(rules):
                    rules.append(rule)
                    added.append(row)
            tables.append(binning.arms[added])
            families += [
                Family(binning.rule.score, arm, np.array([positions[r.key] for r in family]))
                for arm, family in zip(binning.names, binning.rules, strict=True)
            ]
        return _Listing(rules, families, tables)

    @property
    def rules(self) -> list[Rule]:
        return self._listing.rules

    @property
    def families(self) -> list[Family]:
        return [family for family in self._listing.families if family.score]

    @cached_property
    def cutoffs(self) -> Floats:
        return np.array([rule.cutoff for rule in self.rules])

    def __len__(self) -> int:
        return len(self.rules)

    def locate(self, units: pd.DataFrame, last: tuple[Floats, Ints] | None = None) -> Ints:
        """Rankings × rows. `last` is the last ranking's `Rule.rank`, if that is known already."""
        today = self.baseline_rule.arm_numbers(units)

        def bins(binning: _Binning) -> Ints:
            known = last if binning is self._binnings[-1] else None
            return binning.bins(today, *(known or binning.rule.rank(units)))

        return np.array(side_by_side(bins, self._binnings, len(units)))

    def weigh(self, bins: Ints, weight: Floats | None) -> Floats:
        sizes = [len(binning.today) for binning in self._binnings]
        by_ranking = [np.bincount(own, weight, size) for own, size in zip(bins, sizes, strict=True)]
        return np.concatenate(by_ranking, dtype=float)

    def shares(self, weight_by_bin: Floats) -> tuple[Floats, float]:
        by_bin = self._by_ranking(weight_by_bin)
        treated = [(arms > 0) @ own for arms, own in zip(self._listing.arms, by_bin, strict=True)]
        today = float((self._binnings[0].today > 0) @ by_bin[0])
        return np.clip(np.concatenate(treated), 0, 1), min(today, 1.0)

    def transitions(self, weight_by_bin: Floats, position: int | None) -> Floats:
        """Arms × arms: the share of units that has one arm today and another under a rule.

        With no position, the rule is the baseline.
        """
        ranking, given = 0, self._binnings[0].today
        if position is not None:
            by_rule = [(at, arms) for at, table in enumerate(self._listing.arms) for arms in table]
            ranking, given = by_rule[position]
        today, arms = self._binnings[ranking].today, len(self.baseline_rule.labels)
        shares = self._by_ranking(weight_by_bin)[ranking]
        return np.bincount(today * arms + given, shares, arms**2).reshape(arms, -1).astype(float)

    def moves(self, bins: Ints) -> MenuMoves:
        return MenuMoves(self._reach, bins, self._binnings[0].today.astype(np.int8)[bins[0]])

    def best(self, values: Floats, among: Bools) -> int:
        """Ties go to an end, and then to the rule that is listed first."""
        order = np.argsort(np.isfinite(self.cutoffs), kind="stable")
        marked = order[among[order]]
        return int(marked[np.argmax(values[marked])])

    @cached_property
    def _reach(self) -> list[Reach]:
        reach, treated_arms = [], len(self.baseline_rule.labels) - 1
        for binning, arms in zip(self._binnings, self._listing.arms, strict=True):
            ends = destinations(binning.today.astype(np.int8), treated_arms)
            moved = ((arms == ends[:, np.newaxis]) & binning.possible).astype(float)
            same_start = binning.today == binning.today[:, np.newaxis]
            reach.append(Reach(moved, (moved @ same_start > 0).astype(float)))
        return reach

    def _by_ranking(self, weight_by_bin: Floats) -> list[Floats]:
        ends = np.cumsum([len(binning.today) for binning in self._binnings])
        return [weight / weight.sum() for weight in np.split(weight_by_bin, ends[:-1])]
