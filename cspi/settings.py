"""What is asked of an experiment: the baseline, the goal, the method and its dials."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from cspi.declaration import (
    SWITCH,
    Kind,
    Requirement,
    one_of,
    problems_with,
    require_valid,
    setting,
    such_that,
    whole,
)
from cspi.errors import InputError, Problems
from cspi.policy.cutoffs import read_cutoff, read_cutoffs
from cspi.text import Label

if TYPE_CHECKING:
    from cspi.policy.rule import Rule

METHOD_NAMES = ("cspi-mt", "cspi", "full-band", "hcpi-t", "hcpi-finite", "naive")
LEARNER_NAMES = ("lightgbm", "linear")

USUAL_CUTOFFS = 51  # on each score, if none are named
LEAN_ROWS = 500_000
MAX_BOUNDS = 2_000  # candidates × (the outcome and its guardrails)
MAX_DRAWS = 200_000_000  # simulations × bounds
_TUNE_SHARE_FOR_LEARNING = 0.5


class _Unstated(float):
    """A default that another setting may change, unlike the same number given by the user."""


def _is_learner(value: object) -> bool:
    if isinstance(value, str):
        return value in LEARNER_NAMES
    return not isinstance(value, type) and hasattr(value, "fit") and hasattr(value, "get_params")


GAMMA = such_that(Kind.NUMBER, "above 0 and below 0.5, such as 0.05", lambda n: 0 < n < 0.5)
_NOT_NEGATIVE = such_that(Kind.NUMBER, "a number that is not negative", lambda n: 0 <= n < math.inf)
_LEARNER = Requirement(
    Kind.TEXT, "lightgbm, linear or, from Python, a scikit-learn estimator", _is_learner
)


@dataclass(frozen=True)
class Guardrail:
    """A second outcome that may not get worse by more than `margin`.

    Like the gain, the margin is an average over all units, moved or not.

    Examples:
        >>> Guardrail("returns", margin=0.01, lower_is_better=True).margin
        0.01
    """

    name: str
    margin: float = setting(_NOT_NEGATIVE, "NUMBER", "How much worse it may get.")
    lower_is_better: bool = setting(SWITCH, "", "It is a loss.", default=False)

    def __post_init__(self) -> None:
        require_valid(self)


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What makes one rule better than another.

    Examples:
        >>> Goal(lower_is_better=True, max_share=0.3).min_gain
        0.0
    """

    lower_is_better: bool = setting(
        SWITCH, "", "The outcome is a loss, such as churn. A gain is then a fall.", default=False
    )
    treat_below: bool = setting(SWITCH, "", "Treat scores at or below the cutoff.", default=False)
    min_gain: float = setting(
        _NOT_NEGATIVE, "NUMBER", "The gain per unit that the bound must exceed.", default=0.0
    )
    max_share: float = setting(
        such_that(Kind.NUMBER, "a share above 0 and at most 1", lambda n: 0 < n <= 1),
        "SHARE",
        "The largest share of units that may be treated.",
        default=1.0,
    )
    guardrails: Sequence[Guardrail] = setting(
        Kind.GUARDRAILS,
        "COL:MARGIN[:lower]",
        "Other outcomes that may not worsen by more than a margin, tested at the same γ.",
        default=(),
        singular="guardrail",
    )

    def __post_init__(self) -> None:
        given: Any = () if self.guardrails is None else self.guardrails
        guardrails = tuple(given) if isinstance(given, Iterable) else (given,)
        object.__setattr__(self, "guardrails", guardrails)
        require_valid(self)
        if not all(isinstance(guardrail, Guardrail) for guardrail in self.guardrails):
            raise InputError("guardrails must be a list of cspi.Guardrail(name, margin).")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Dials of the method that rarely need turning. Except the guard, they are the paper's.

    Examples:
        >>> Options(folds=3).guard
        True
    """

    tune_share: float = setting(
        such_that(Kind.NUMBER, "a share above 0 and below 1", lambda n: 0 < n < 1),
        "SHARE",
        "The share of units that selects cutoffs, in methods that split.",
        default=_Unstated(0.2),
        otherwise="0.2, or 0.5 with learn_score",
    )
    folds: int = setting(whole(2, 100), "N", "Cross-fitting folds.", default=5)
    simulations: int = setting(
        whole(100, 1_000_000), "N", "Normal draws behind a joint critical value.", default=10_000
    )
    guard: bool = setting(
        SWITCH, "", "Widen bounds where few or skewed rows make them unsafe.", default=True
    )
    lean: bool | None = setting(
        SWITCH,
        "",
        f"From {LEAN_ROWS:,} rows on, fit quicker models, in two folds.",
        default=None,
        otherwise="true",
    )
    scale: float | None = setting(
        such_that(Kind.NUMBER, "a positive number", lambda n: 0 < n < math.inf),
        "NUMBER",
        "For hcpi-finite: the sub-Gaussian scale of one row's inverse-propensity term.",
        default=None,
    )

    def __post_init__(self) -> None:
        require_valid(self)

    def is_lean_at(self, rows: int) -> bool:
        return self.lean is not False and rows >= LEAN_ROWS


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The arguments of `cspi.improve`, checked, with the baseline and the cutoffs as numbers."""

    baseline: float = setting(
        Kind.NUMBER_OR_TEXT, "none|all|NUMBER", "Today's cutoff; or production, once rolled out."
    )
    baseline_arm: Label | None = setting(
        Kind.LABEL,
        "LABEL",
        "The arm that today's cutoff gives, if there are several.",
        default=None,
    )
    learn_score: bool = setting(
        SWITCH,
        "",
        "Learn whom to treat from the covariates on the tune side, and test that on the rest.",
        default=False,
        added=True,
    )
    cutoffs: list[float] | None = setting(
        Kind.LIST,
        "30,40,all",
        "The candidates.",
        default=None,
        otherwise="about 50 quantiles and both ends",
    )
    gamma: float = setting(
        GAMMA, "NUMBER", "The allowed chance of adopting a cutoff that is no better.", default=0.05
    )
    method: str = setting(
        one_of(*METHOD_NAMES), "NAME", f"One of {', '.join(METHOD_NAMES)}.", default="cspi-mt"
    )
    learner: object = setting(
        _LEARNER, "NAME", "What fits the models: lightgbm or linear.", default="lightgbm"
    )
    seed: int = setting(
        whole(0, 2**32 - 1), "N", "Decides the split, the folds and the simulations.", default=0
    )
    goal: Goal = field(default_factory=Goal)
    options: Options = field(default_factory=Options)
    baseline_rule: "Rule | None" = None  # Today's rule, if it is not on the experiment's score.

    def __post_init__(self) -> None:
        problems, read = Problems(), vars(self)
        for name, kind in (("goal", Goal), ("options", Options)):
            if not isinstance(given := read[name], kind):
                read[name] = kind()
                if given is not None:
                    build = f"build it with cspi.{kind.__name__}(...)"
                    problems.append(f"{name} is a {type(given).__name__}; {build}.")
        if self.learn_score and isinstance(self.options.tune_share, _Unstated):
            read["options"] = replace(self.options, tune_share=_TUNE_SHARE_FOR_LEARNING)
        if hasattr(rule := read["baseline"], "cutoff"):
            read |= {"baseline_rule": rule, "baseline": rule.cutoff}
        read["baseline"] = problems.attempt(read_cutoff, self.baseline, "baseline")
        read["cutoffs"] = problems.attempt(read_cutoffs, self.cutoffs)
        problems += problems_with(self, **read)
        problems += [*self._method_problems(), *self.size_problems(len(self.cutoffs or ()))]
        problems.raise_any()

    def _method_problems(self) -> Iterator[str]:
        if self.learn_score and self.method in ("hcpi-t", "hcpi-finite"):
            yield f"learn_score needs outcome models, which {self.method} lacks. Use full-band."
        if self.method == "hcpi-finite" and self.options.scale is None:
            yield (
                "hcpi-finite needs the setting scale: a bound, known beforehand, on the spread of "
                "one row's inverse-propensity term."
            )
        if self.method == "hcpi-finite" and self.goal.guardrails:
            yield "hcpi-finite has one scale, so it cannot test guardrails. Use full-band."

    def size_problems(self, candidates: int) -> Iterator[str]:
        """Say whether this many candidates are more than a review can test."""
        guardrails, simulations = len(self.goal.guardrails), self.options.simulations
        if (bounds := candidates * (1 + guardrails)) > MAX_BOUNDS:
            yield (
                f"{candidates:,} cutoffs with {guardrails} guardrails make {bounds:,} bounds; "
                f"the limit is {MAX_BOUNDS:,}. Name fewer cutoffs, scores or arms."
            )
        elif bounds * simulations > MAX_DRAWS:
            yield (
                f"{simulations:,} simulations of {bounds:,} bounds pass the limit of "
                f"{MAX_DRAWS:,} draws. Lower simulations, or name fewer cutoffs."
            )
