"""Doubts that the table has one row for each unit that was assigned, with that unit's outcome."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Floats, Ints
from cspi.design.question import Problem
from cspi.health.additive import Context, ExactCheck
from cspi.health.finding import Finding, found
from cspi.health.sample import DOUBTFUL_Z
from cspi.health.views import against_control
from cspi.text import Label

_MOST_MIXED = 0.1  # of the groups with several rows; beyond that, rows were assigned one by one
# Where this share of units has one row, a process that makes rows also leaves some with none.
_MANY_WITH_ONE_ROW = 0.25
_LEAST_ROWS = 20
_LEVELS_OF_A_RATING = 11
_NEAR_PROPORTIONAL = 0.4
_MOST_UNOBSERVED = 0.1


@dataclass(frozen=True, eq=False)
class RowsByCluster(ExactCheck):
    """Whether groups of rows are larger in one arm, as when a row is an order that it can prevent.

    Attributes:
        moments: Sums over groups of (log size)^a × (treated share − its chance)^b, for a, b ≤ 2.
        groups: By arm, controls first, as are `rows`. A mixed group is shared out.
        several: The groups with more than one row; `mixed` are those that hold both arms.
        reassuring: Groups that speak against unseen units: their outcome could be that of an idle
            unit, or their propensity is stated, so that the sample ratio would show the loss.
    """

    role: ClassVar[str] = "cluster"

    moments: Floats
    groups: Floats
    rows: Floats
    several: int
    mixed: int
    reassuring: int

    @classmethod
    def of(cls, part: Problem) -> Self:
        cluster = part.experiment.cluster
        return cls._of_groups(part, np.arange(0) if cluster is None else cluster)

    @classmethod
    def _of_groups(cls, part: Problem, group: Ints, rows: Ints | None = None) -> Self:
        """`group` numbers the rows, or is empty. `rows` says how many were combined into each."""
        experiment, chance = part.experiment, part.assignment.propensity
        present = np.flatnonzero(np.bincount(group))

        def total(values: ArrayLike) -> Floats:
            by_row = np.broadcast_to(values, len(experiment))[: len(group)]
            return np.bincount(group, by_row)[present].astype(float)

        held = total(1.0)
        size = held if rows is None else total(rows)
        share = total(experiment.treatment) / held
        excess = share - (total(chance) / held if isinstance(chance, np.ndarray) else 0.0)
        by_arm = np.array([1 - share, share])
        is_stated = not isinstance(experiment.propensity, str | None)
        return cls(
            moments=_powers(np.log(size)) @ _powers(excess).T,
            groups=by_arm.sum(axis=1),
            rows=by_arm @ size,
            several=int(np.count_nonzero(size > 1)),
            mixed=int(np.count_nonzero((share > 0) & (share < 1))),
            reassuring=int(np.count_nonzero((total(experiment.outcome) <= 0) | is_stated)),
        )

    def judge(self, whole: Context) -> Iterator[Finding]:
        origin = whole.origin
        said_of_units = self.role == "cluster" and origin.name("cluster") == origin.name("unit_id")
        if not self.several or self.mixed > _MOST_MIXED * self.several or said_of_units:
            return
        check, code = f"rows by {self.role.replace('_', ' ')}", self._cause(origin.combine)
        control, treated = self.rows / np.maximum(self.groups, 1e-9)
        seen = {"subject": origin.subject(self.role), "treated": treated, "control": control}
        if code and abs(_covariance_z(self.moments)) > DOUBTFUL_Z:
            yield found(check, "doubt", code, **seen)
        elif code:
            yield found(check, "pass", "rows_alike", **seen)

    def _cause(self, combine: str | None) -> str | None:
        """The code of the doubt that a difference would raise, or None if it would do no harm."""
        return "cluster_sizes_differ"


@dataclass(frozen=True, eq=False)
class _RowsOfUnits(RowsByCluster):
    """The same for the rows of each unit id, whether or not they were combined."""

    role: ClassVar[str] = "unit_id"

    @classmethod
    def of(cls, part: Problem) -> Self:
        origin = part.experiment.origin
        if origin.rows_combined is not None:
            return cls._of_groups(part, np.arange(len(part.experiment)), origin.rows_combined)
        codes = pd.factorize(pd.Series(origin.unit_ids))[0]
        # A row with no id is a unit of its own.
        alone = codes.max(initial=0) + np.cumsum(codes < 0)
        return cls._of_groups(part, np.where(codes < 0, alone, codes))

    def _cause(self, combine: str | None) -> str | None:
        if combine in (None, "mean"):
            return "mean_of_unequal_rows" if combine else "unit_rows_differ"
        one_row = 1 - self.several / self.groups.sum()
        return "units_unseen" if one_row >= _MANY_WITH_ONE_ROW and not self.reassuring else None


@dataclass(frozen=True, eq=False)
class RowsByUnit(ExactCheck):
    """That for each treated arm with the control, since parts by unit hold every arm."""

    by_unit: ClassVar[bool] = True

    by_arm: Mapping[Label, _RowsOfUnits]

    @classmethod
    def of(cls, part: Problem) -> Self:
        treated = enumerate(part.experiment.origin.labels[1:], start=1)
        return cls({label: _RowsOfUnits.of(against_control(part, arm)) for arm, label in treated})

    def judge(self, whole: Context) -> Iterator[Finding]:
        return self.by_arm[whole.origin.labels[1]].judge(whole)


@dataclass(frozen=True, eq=False)
class OutcomeTotals(ExactCheck):
    """Whether the outcome grows in proportion to a whole-number weight or count, as a total does.

    Attributes:
        moments: Sums over the table's rows of size^a × outcome^b, for a, b ≤ 2.
        fractions: The rows whose size is not a whole number.
        levels: A few of the outcome's values from each part.
    """

    moments: Floats
    fractions: int
    levels: list[float]

    @classmethod
    def of(cls, part: Problem) -> Self:
        origin, outcome = part.experiment.origin, part.experiment.outcome
        size = part.experiment.weight
        if "count" in origin.columns and origin.row_numbers is not None:
            starts = np.flatnonzero(np.diff(origin.row_numbers, prepend=-1))
            size, outcome = np.diff(starts, append=len(outcome)) * 1.0, outcome[starts]
        fractions = 0 if size is None else int(np.count_nonzero(size % 1))
        if size is None or fractions:
            return cls(np.zeros((3, 3)), fractions, [])
        levels = pd.unique(outcome)[: _LEVELS_OF_A_RATING + 1]
        return cls(_powers(size) @ _powers(outcome).T, 0, levels.tolist())

    def judge(self, whole: Context) -> Iterator[Finding]:
        role = "count" if "count" in whole.origin.columns else "weight"
        # In a table of how often each rating was given, high ratings may well be the commonest.
        few_levels = len(set(self.levels)) <= (_LEVELS_OF_A_RATING if role == "count" else 2)
        if self.fractions or few_levels or self.moments[0, 0] < _LEAST_ROWS:
            return
        seen = {"outcome": whole.origin.subject("outcome"), "size": whole.origin.subject(role)}
        if self._is_proportional():
            yield found("totals", "doubt", "outcome_is_a_total", **seen)
        else:
            yield found("totals", "pass", "outcome_is_no_total", **seen)

    def _is_proportional(self) -> bool:
        centred, rows = _centred(self.moments), self.moments[0, 0]
        size, outcome = self.moments[1, 0] / rows, self.moments[0, 1] / rows
        if min(centred[2, 0], centred[0, 2]) <= 0 or outcome <= 0:
            return False
        slope = centred[1, 1] / centred[2, 0]
        error = math.sqrt(max(centred[0, 2] / centred[2, 0] - slope**2, 0) / (rows - 2))
        proportional = outcome / size
        near = abs(slope - proportional) < max(_NEAR_PROPORTIONAL * proportional, 3 * error)
        return bool(near and slope > DOUBTFUL_Z * error)


@dataclass(frozen=True, eq=False)
class Blanks(ExactCheck):
    """Whether dropping or filling blanks has picked the units by what happened to them."""

    @classmethod
    def of(cls, part: Problem) -> Self:
        return cls()  # The rows are gone, and the whole's origin has counted them.

    def judge(self, whole: Context) -> Iterator[Finding]:
        if (blanks := whole.origin.blanks.get(whole.origin.labels[1])) is None:
            return
        subject = blanks.filled or whole.origin.subject("outcome")
        seen = {"subject": subject, "share": blanks.unobserved}
        seen |= {"treated": blanks.treated, "control": blanks.control}
        unequal = blanks.p_value < math.erfc(DOUBTFUL_Z / math.sqrt(2))
        if blanks.unobserved > _MOST_UNOBSERVED:
            yield found("blanks", "doubt", "many_dropped", **seen)
        elif unequal:
            code = "unequally_filled" if blanks.filled else "unequally_dropped"
            yield found("blanks", "doubt", code, **seen)


def _powers(values: Floats) -> Floats:
    return np.array([np.ones(len(values)), values, values * values])


def _centred(moments: Floats) -> Floats:
    """The same sums of powers, with both variables measured from their means."""

    def shift(total: float) -> Floats:
        mean = total / moments[0, 0]
        return np.array([[1, 0, 0], [-mean, 1, 0], [mean * mean, -2 * mean, 1]])

    return np.asarray(shift(moments[1, 0]) @ moments @ shift(moments[0, 1]).T)


def _covariance_z(moments: Floats) -> float:
    """A covariance in standard errors, by the larger of the permutation and the robust variance."""
    centred = _centred(moments)
    variance = max(centred[2, 0] * centred[0, 2] / centred[0, 0], centred[2, 2])
    is_rounding = variance <= 1e-12 * moments[2, 0]
    return 0.0 if is_rounding else float(centred[1, 1] / math.sqrt(variance))
