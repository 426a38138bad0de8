"""What `cspi.improve` and `cspi.gain_curve` return."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Bools, Floats, read_only
from cspi.cells.frames import Frame
from cspi.policy.cutoffs import NO_ONE, Scale, cutoff_label, marked
from cspi.policy.learnt import LearntScore
from cspi.policy.rule import Rule
from cspi.settings import Goal
from cspi.text import Label, amount, confidence

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NOTEBOOK_ROWS = 11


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
        score: The name of the score that the cutoffs are on.
        arm: The arm that they give; None if a learnt score chooses it.
        scale: For a score of dates or ordered categories, how `cutoffs` counts them.
        cap: Where the outcome was clipped, if it was. The gains are then in the capped outcome.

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
    score: str | None = None
    arm: Label | None = None
    scale: Scale | None = None
    cap: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, read_only(value))

    def to_frame(self) -> pd.DataFrame:
        """Give a table with one row for each cutoff."""
        named = [cutoff_label(marked(at, self.scale)) for at in self.cutoffs.tolist()]
        columns = {
            "cutoff": named if self.scale else self.cutoffs,
            "gain": self.gain,
            "se": self.se,
        }
        return pd.DataFrame(columns | {"treated_share": self.treated_share})

    @property
    def gain_name(self) -> str:
        """What a heading calls these gains."""
        return "Gain" if self.cap is None else "Capped gain"

    def plot(self) -> "Figure":
        """Plot the gain of each cutoff, as `cspi.plots.gain_curve` does."""
        from cspi import plots

        return plots.gain_curve(self)

    def __repr__(self) -> str:
        return f"{self._title}\n{_table(self.to_frame())}"

    def _repr_html_(self) -> str:
        """For a notebook: evenly spaced cutoffs, and the one with the highest estimate."""
        frame, count = self.to_frame(), len(self.cutoffs)
        if count > _NOTEBOOK_ROWS:
            spaced = np.linspace(0, count - 1, _NOTEBOOK_ROWS - 1).round().astype(int)
            frame = frame.iloc[np.union1d(spaced, [self.gain.argmax()])]
        rows = [
            (
                cutoff if self.scale else cutoff_label(cutoff),
                amount(gain),
                amount(se),
                f"{share:.1%}",
            )
            for cutoff, gain, se, share in frame.itertuples(index=False)
        ]
        caption = f"{self._title}, untested: {len(frame)} of {count} cutoffs"
        return _html(caption, [tuple(frame.columns), *rows])

    @property
    def _title(self) -> str:
        return f"{self.gain_name} over the baseline {cutoff_label(self.baseline)}"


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
    score: str | None = None
    arm: Label | None = None


@dataclass(frozen=True)
class LeftOut:
    cutoff: float
    reason: str
    score: str | None = None
    arm: Label | None = None


@dataclass(frozen=True)
class Step:
    """One cutoff that Algorithm 4 tried to add. `slack` is the least room over any floor."""

    cutoff: float
    correlation: float
    critical_value: float
    slack: float
    added: bool
    score: str | None = None
    arm: Label | None = None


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
        doubts: Signs that the guarantee may not hold for this data. The gate refuses any.
        curves: With challengers, several arms or a learnt score, a curve for each score and arm.
            `curve` is then the one that holds the decided rule, or the closest to passing. With a
            learnt score, every figure comes from the test side alone.
        transitions: For those questions, arms × arms in the order of `labels`: the share of units
            that has one arm today (down) and another under the decided rule (across).
        learnt: The score that this review learnt, and any that the baseline uses.
        baseline_outcome: The estimated mean outcome under the baseline, before any cost. None if
            the data cannot show it, or cannot tell it from zero.
        importance: The columns that matter most to the new learnt score, with their shares.
        scales: How each score of dates or ordered categories is counted. A cutoff on one is a float
            that prints as the date or the category.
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
    doubts: tuple[str, ...] = ()
    arm: Label | None = None
    labels: tuple[Label, ...] = field(default=(0, 1), compare=False)
    baseline_score: str | None = None
    baseline_arm: Label | None = None
    curves: tuple[Curve, ...] = field(default=(), compare=False)
    transitions: Floats | None = field(default=None, compare=False)
    learnt: tuple[LearntScore, ...] = field(default=(), compare=False)
    importance: Mapping[str, float] = field(default_factory=dict, compare=False)
    baseline_outcome: float | None = field(default=None, compare=False)
    scales: Mapping[str, Scale] = field(default_factory=dict, compare=False)

    def __post_init__(self) -> None:
        if self.scales:  # Cutoffs are stored as plain numbers, and get their names back here.
            named = vars(self)
            named.update(cutoff=self.rule.cutoff, baseline=self.baseline_rule.cutoff)
            for part in ("tested", "left_out"):
                named[part] = tuple(
                    replace(it, cutoff=self.rule_of(it).cutoff) for it in named[part]
                )
            for curve in (self.curve, *self.curves):
                vars(curve)["baseline"] = self.baseline

    @property
    def rule(self) -> Rule:
        """The rule to use: the baseline, unless `adopted`."""
        return self._rule(self.score_name, self.cutoff, self.arm)

    @property
    def baseline_rule(self) -> Rule:
        """Today's rule."""
        score = self.score_name if self.baseline_score is None else self.baseline_score
        return self._rule(score, self.baseline, self.baseline_arm)

    def rule_of(self, item: Bound | LeftOut | Step) -> Rule:
        """The rule that a bound, or another entry about one candidate, speaks of."""
        if item.score is None:
            return self._rule(self.score_name, item.cutoff, None)
        return self._rule(item.score, item.cutoff, item.arm)

    def rule_at(self, curve: Curve, cutoff: float) -> Rule:
        """The rule at a cutoff along one of this decision's curves."""
        score = curve.score if self.curves and curve.score else self.score_name
        return self._rule(score, float(cutoff), curve.arm)

    def rules_on(self, curve: Curve) -> list[Rule]:
        """The rule at each point of one of this decision's curves."""
        return [self.rule_at(curve, cutoff) for cutoff in curve.cutoffs.tolist()]

    def name_of(self, rule: Rule) -> str:
        """A text that tells a rule exactly from this decision's others: a cutoff, if that will."""
        return rule.key if self.curves else cutoff_label(rule.cutoff)

    def assign(self, frame: Frame) -> pd.Series:
        """Give each row of a table its arm under the decided rule, labelled as in the data."""
        return self.rule.assign(frame)

    def _rule(self, score: str, cutoff: float, arm: Label | None) -> Rule:
        learnt = next((model for model in self.learnt if model.name == score), None)
        arm = self.labels[1] if len(self.labels) == 2 and cutoff != NO_ONE else arm
        below = self.goal.treat_below and not learnt
        return Rule(
            score=score,
            cutoff=cutoff,
            arm=arm,
            treat_below=below,
            labels=self.labels,
            learnt=learnt,
            scale=self.scales.get(score),
        )

    def treats(self, score: ArrayLike) -> Bools:
        """Say which of these scores the decided rule treats."""
        return self.rule.treats(score)

    def plot(self) -> "Figure":
        """Plot the gain of each cutoff with the tested bounds, for each score and arm."""
        from cspi import plots

        return (plots.gain_curves if len(self.curves) > 1 else plots.gain_curve)(self)

    def __repr__(self) -> str:
        lines = [
            self.reason,
            *(f"Doubt: {doubt}" for doubt in self.doubts),
            *(f"Warning: {warning}" for warning in self.warnings),
        ]
        return "\n".join([*lines, _bounds_table(self.tested)] if self.tested else lines)

    def _repr_html_(self) -> str:
        """For a notebook: the verdict and its figures, without the list of bounds."""
        rows = [("Treat", f"{self.rule}: {self.treated_share:.1%} of units")]
        if self.adopted:
            bound = "none: nothing was tested"
            if self.lower_bound is not None:
                bound = f"{amount(self.lower_bound)}, with {confidence(self.gamma)}"
            rows += [
                ("In place of", f"{self.baseline_rule}: {self.baseline_share:.1%} of units"),
                (self.curve.gain_name, f"{amount(self.gain)} per unit, in {self.outcome_name}"),
                ("Lower bound", bound),
            ]
        else:
            rows.append(("Why", self.grounds or self.reason))
        rows += [("Doubt", doubt) for doubt in self.doubts]
        rows += [("Warning", warning) for warning in self.warnings]
        verdict = ("ADOPT" if self.adopted else "KEEP") + ", with doubts" * bool(self.doubts)
        return _html(f"Method {self.method}, γ = {self.gamma:.3g}", [("Decision", verdict), *rows])


def _html(caption: str, rows: Sequence[Sequence[str]]) -> str:
    """A table whose first row is its heading. Its classes keep Jupyter from reading $ as maths."""
    lines = [
        "".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in row)
        for tag, row in zip(["th", *["td"] * (len(rows) - 1)], rows, strict=True)
    ]
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption>{escape(caption)}</caption>'
        f"<tr>{'</tr><tr>'.join(lines)}</tr></table>"
    )


def _bounds_table(bounds: Sequence[Bound]) -> str:
    rows = pd.DataFrame(vars(bound) | {"cutoff": cutoff_label(bound.cutoff)} for bound in bounds)
    return _table(rows.drop(columns="guardrails").dropna(axis=1, how="all"))


def _table(frame: pd.DataFrame) -> str:
    if frame["cutoff"].dtype.kind == "f":
        frame = frame.assign(cutoff=frame["cutoff"].map(cutoff_label))
    return frame.to_string(index=False, float_format="{:.4g}".format)
