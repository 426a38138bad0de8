"""What `cspi.improve` and `cspi.gain_curve` return."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Bools, Floats, read_only
from cspi.policy.cutoffs import cutoff_label
from cspi.policy.rule import Rule
from cspi.settings import Goal


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Curve:
    """The gain of each cutoff over the baseline, averaged over all units.

    It describes the data and carries no guarantee: the highest point of a noisy curve is too high.

    Attributes:
        baseline: The cutoff that the gains are measured from.
        cutoffs: The K candidates.
        gain: Their K estimated gains.
        se: The gains' standard errors: the root of the diagonal of `covariance`.
        covariance: That of the estimates, K × K.
        treated_share: The share of units that each cutoff treats.

    Examples:
        With the `decision` of `improve`'s example:

        >>> decision.curve.to_frame().round(2)
           cutoff  gain    se  treated_share
        0    -1.0  0.37  0.03           0.74
        1     0.0  0.50  0.02           0.50
        2     1.0  0.37  0.02           0.25
    """

    baseline: float
    cutoffs: Floats
    gain: Floats
    se: Floats
    covariance: Floats
    treated_share: Floats

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value))

    def to_frame(self) -> pd.DataFrame:
        """Give a table with one row for each cutoff."""
        columns = {"cutoff": self.cutoffs, "gain": self.gain, "se": self.se}
        return pd.DataFrame(columns | {"treated_share": self.treated_share})

    def __repr__(self) -> str:
        return f"Gain over the baseline {cutoff_label(self.baseline)}\n{_table(self.to_frame())}"


@dataclass(frozen=True)
class GuardrailBound:
    """A guardrail's change, turned so that more is better. It must stay above `-margin`."""

    name: str
    estimate: float
    lower_bound: float
    margin: float


@dataclass(frozen=True)
class Bound:
    """A tested cutoff, as the rows that tested it see it."""

    cutoff: float
    estimate: float
    lower_bound: float
    passed: bool
    guardrails: tuple[GuardrailBound, ...] = ()


@dataclass(frozen=True)
class LeftOut:
    cutoff: float
    reason: str


@dataclass(frozen=True)
class Step:
    """One cutoff that Algorithm 4 tried to add. `slack` is the least room over any floor."""

    cutoff: float
    correlation: float
    critical_value: float
    slack: float
    added: bool


@dataclass(frozen=True, eq=False, kw_only=True)
class Tuning:
    """How a method that splits chose the cutoffs to test.

    `pass_probability` has an entry for each cutoff of the `tune` curve; HCPI has none.
    """

    tune: Curve
    test: Curve
    selected: tuple[float, ...]
    pass_probability: Floats | None
    trace: tuple[Step, ...]


@dataclass(frozen=True, repr=False, kw_only=True)
class Decision:
    """Whether to change the cutoff, and the grounds.

    Attributes:
        adopted: Whether to change the cutoff.
        cutoff: The cutoff to use: the baseline, unless `adopted`.
        gain: Its estimated gain over the baseline, from all rows; zero for the baseline.
        lower_bound: The tested bound on that gain; zero for the baseline, and None for a method
            that tests nothing.
        reason: The decision and its `grounds`, in sentences.
        guaranteed: Whether the method holds the chance of adopting a worse cutoff to `gamma`.
        treated_share: The share of units that `cutoff` treats.
        baseline_share: The share that the baseline treats.
        tested: Each tested `cutoff`, with its `estimate`, `lower_bound`, `guardrails` and whether
            it `passed`.
        left_out: Each `cutoff` that could not be tested, with the `reason`.
        warnings: What the health checks and the reading of the data warned of.
        critical_value: The test's critical value, before the guard widens a bound.
        curve: The all-rows estimate for every candidate that has overlap.
        tuning: The two sides' curves and the selection, for a method that splits.

    Examples:
        With the `decision` of `improve`'s example:

        >>> decision.cutoff, 0 < decision.lower_bound < decision.gain
        (0.0, True)
        >>> decision.treats([-0.5, 0.5]).tolist()
        [False, True]
    """

    adopted: bool
    cutoff: float
    gain: float
    lower_bound: float | None
    reason: str
    baseline: float
    gamma: float
    method: str
    guaranteed: bool
    goal: Goal
    treated_share: float
    baseline_share: float
    tested: tuple[Bound, ...]
    left_out: tuple[LeftOut, ...]
    warnings: tuple[str, ...]
    critical_value: float | None
    score_name: str
    outcome_name: str
    curve: Curve = field(compare=False)
    tuning: Tuning | None = field(compare=False)
    grounds: str = field(default="", compare=False)

    @property
    def rule(self) -> Rule:
        """The rule to use: the baseline, unless `adopted`."""
        return Rule(score=self.score_name, cutoff=self.cutoff, treat_below=self.goal.treat_below)

    @property
    def baseline_rule(self) -> Rule:
        """Today's rule."""
        return replace(self.rule, cutoff=self.baseline)

    def treats(self, score: ArrayLike) -> Bools:
        """Say which of these scores the decided rule treats."""
        return self.rule.treats(score)

    def __repr__(self) -> str:
        lines = [self.reason, *(f"Warning: {warning}" for warning in self.warnings)]
        return "\n".join([*lines, _bounds_table(self.tested)] if self.tested else lines)


def _bounds_table(bounds: Sequence[Bound]) -> str:
    return _table(pd.DataFrame(map(vars, bounds)).drop(columns="guardrails"))


def _table(frame: pd.DataFrame) -> str:
    labelled = frame.assign(cutoff=frame["cutoff"].map(cutoff_label))
    return labelled.to_string(index=False, float_format="{:.4g}".format)
