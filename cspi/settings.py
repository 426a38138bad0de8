"""What the user wants from a policy, and the dials of the method."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from cspi.errors import InputError

METHOD_NAMES = ("cspi-mt", "cspi", "full-band", "hcpi-t", "hcpi-finite", "naive")
LEARNER_NAMES = ("lightgbm", "linear")

MAX_CUTOFFS = 1_000
MAX_BOUNDS = 2_000  # cutoffs × (the outcome and its guardrails)
MAX_SIMULATIONS = 1_000_000
MAX_DRAWS = 200_000_000  # simulations × bounds
MAX_FOLDS = 100

Rule = tuple[str, Callable[[Any], bool]]


def _number(wording: str, holds: Callable[[float], bool], kind: type = Real) -> Rule:
    return (
        wording,
        lambda value: (
            isinstance(value, kind) and not isinstance(value, bool) and holds(value)  # type: ignore[arg-type]
        ),
    )


def _whole(low: int, high: int) -> Rule:
    wording = f"a whole number from {low:,} to {high:,}"
    return _number(wording, lambda value: low <= value <= high, Integral)


def _optional(rule: Rule) -> Rule:
    return rule[0], lambda value: value is None or rule[1](value)


def _is_learner(value: object) -> bool:
    if isinstance(value, str):
        return value in LEARNER_NAMES
    return not isinstance(value, type) and hasattr(value, "fit") and hasattr(value, "get_params")


_SWITCH: Rule = ("true or false", lambda value: value in (True, False))
_NOT_NEGATIVE = _number("a number that is not negative", lambda value: 0 <= value < math.inf)

RULES: dict[str, Rule] = {
    "gamma": _number("above 0 and below 0.5, such as 0.05", lambda value: 0 < value < 0.5),
    "seed": _whole(0, 2**32 - 1),
    "method": (f"one of {', '.join(METHOD_NAMES)}", lambda value: value in METHOD_NAMES),
    "learner": ("lightgbm, linear or, from Python, a scikit-learn estimator", _is_learner),
    "margin": _NOT_NEGATIVE,
    "min_gain": _NOT_NEGATIVE,
    "max_share": _number("a share above 0 and at most 1", lambda value: 0 < value <= 1),
    "lower_is_better": _SWITCH,
    "treat_below": _SWITCH,
    "tune_share": _number("a share above 0 and below 1", lambda value: 0 < value < 1),
    "folds": _whole(2, MAX_FOLDS),
    "simulations": _whole(100, MAX_SIMULATIONS),
    "guard": _SWITCH,
    "scale": _optional(_number("a positive number", lambda value: 0 < value < math.inf)),
}


def broken_rules(**values: object) -> list[str]:
    """One message for each named value that breaks its rule."""
    return [
        f"{name} is {value!r}; it must be {RULES[name][0]}."
        for name, value in values.items()
        if name in RULES and not RULES[name][1](value)
    ]


def _check(settings: object) -> None:
    if problems := broken_rules(**vars(settings)):
        raise InputError(*problems)


@dataclass(frozen=True)
class Guardrail:
    """A second outcome that may not get worse by more than `margin`.

    Like the gain, the margin is an average over all units, moved or not.
    """

    name: str
    margin: float
    lower_is_better: bool = False

    def __post_init__(self) -> None:
        _check(self)


@dataclass(frozen=True, kw_only=True)
class Goal:
    """What makes one cutoff better than another.

    Attributes:
        lower_is_better: The outcome is a loss, such as churn. A gain is then a fall.
        treat_below: Treat scores at or below the cutoff, in place of at or above it.
        min_gain: Change the cutoff only if the gain is shown to be more than this.
        max_share: Consider only cutoffs that treat at most this share of units.
        guardrails: One for each guardrail outcome of the experiment.
    """

    lower_is_better: bool = False
    treat_below: bool = False
    min_gain: float = 0.0
    max_share: float = 1.0
    guardrails: Sequence[Guardrail] = ()

    def __post_init__(self) -> None:
        given: Any = () if self.guardrails is None else self.guardrails
        guardrails = tuple(given) if isinstance(given, Iterable) else (given,)
        object.__setattr__(self, "guardrails", guardrails)
        _check(self)
        if not all(isinstance(guardrail, Guardrail) for guardrail in self.guardrails):
            raise InputError("guardrails must be a list of cspi.Guardrail(name, margin).")


@dataclass(frozen=True, kw_only=True)
class Options:
    """Dials that rarely need turning. Apart from the guard, the defaults are the paper's.

    Attributes:
        tune_share: The share of units that selects cutoffs, in methods that split.
        folds: Cross-fitting folds.
        simulations: Normal draws behind a joint critical value.
        guard: Widen bounds where few or skewed rows make the normal bound unsafe.
        scale: The sub-Gaussian scale of a row's weighted return; `hcpi-finite` needs it.
    """

    tune_share: float = 0.2
    folds: int = 5
    simulations: int = 10_000
    guard: bool = True
    scale: float | None = None

    def __post_init__(self) -> None:
        _check(self)


def method_problems(method: str, goal: Goal, options: Options, cutoff_count: int) -> list[str]:
    """What is wrong with running this method with these settings."""
    problems = broken_rules(method=method)
    if method == "hcpi-finite" and options.scale is None:
        problems.append(
            "hcpi-finite needs the setting scale: a bound, known beforehand, on the spread of one "
            "row's inverse-propensity score."
        )
    if method == "hcpi-finite" and goal.guardrails:
        problems.append("hcpi-finite has one scale, so it cannot test guardrails. Use full-band.")
    bounds = cutoff_count * (1 + len(goal.guardrails))
    if bounds > MAX_BOUNDS:
        problems.append(
            f"{cutoff_count:,} cutoffs with {len(goal.guardrails)} guardrails make {bounds:,} "
            f"bounds; the limit is {MAX_BOUNDS:,}. Name fewer cutoffs."
        )
    elif bounds * options.simulations > MAX_DRAWS:
        problems.append(
            f"{options.simulations:,} simulations of {bounds:,} bounds pass the limit of "
            f"{MAX_DRAWS:,} draws. Lower simulations, or name fewer cutoffs."
        )
    return problems
