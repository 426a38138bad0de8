"""The [schedule] and [rollout] tables of a config file."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

from cspi.errors import InputError
from cspi.settings import RULES, Rule
from cspi.tasks.config.table import Kind, unknown_key


@dataclass(frozen=True)
class Terms:
    """An error budget: `reviews` scheduled reviews share `gamma` equally."""

    gamma: float
    reviews: int = 1

    @property
    def share(self) -> float:
        return self.gamma / self.reviews

    def __str__(self) -> str:
        shared = f" over {self.reviews} reviews" if self.reviews > 1 else ""
        return f"γ = {self.gamma:.4g}{shared}"


@dataclass(frozen=True, kw_only=True)
class Schedule:
    gamma: float
    reviews: int
    cron: str | None = None
    timezone: str = "UTC"
    window_days: float | None = None
    retries: int = 3
    retry_seconds: float = 60.0
    webhook: str | None = field(default=None, repr=False)  # Its URL is a secret.

    @property
    def terms(self) -> Terms:
        return Terms(self.gamma, self.reviews)


@dataclass(frozen=True, kw_only=True)
class RolloutRules:
    """What the gate asks of a review, and how its cutoff then reaches the units."""

    approvals: int = 0
    max_age_days: float = 30.0
    stages: tuple[float, ...] = (0.05, 0.25, 0.5, 1.0)
    holdout: float = 0.0
    gamma: float = 0.05

    def __str__(self) -> str:
        stages = ", ".join(percent(share) for share in self.stages)
        return (
            f"approvals {self.approvals}; reviews up to {self.max_age_days:g} days old; stages "
            f"{stages}; holdout {percent(self.holdout)}; checks at γ = {self.gamma:g}"
        )


def percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def _rule(kind: Kind, wording: str, holds: Callable[[Any], bool] = bool) -> Rule:
    return wording, lambda value: kind.accepts(value) and holds(value)


def _are_stages(stages: list[Any]) -> bool:
    return (
        0 < len(stages) <= 50
        and all(Kind.NUMBER.accepts(stage) for stage in stages)
        and all(low < high for low, high in pairwise([0, *stages]))
        and stages[-1] in (1, 100)
    )


_DAYS = _rule(Kind.NUMBER, "a number of days above 0, up to 36,500", lambda n: 0 < n <= 36_500)
_SCHEDULE = {
    "cron": _rule(Kind.TEXT, 'a cron line in quotes, such as "0 6 * * MON"'),
    "timezone": _rule(Kind.TEXT, 'a time zone in quotes, such as "Europe/Paris"'),
    "reviews": _rule(Kind.WHOLE, "a whole number from 1 to 1,000", lambda n: 1 <= n <= 1000),
    "gamma": RULES["gamma"],
    "window_days": _DAYS,
    "retries": _rule(Kind.WHOLE, "a whole number from 0 to 20", lambda n: 0 <= n <= 20),
    "retry_seconds": _rule(Kind.NUMBER, "a number of seconds", lambda n: 0 <= n < math.inf),
    "webhook": _rule(
        Kind.TEXT,
        'an http(s) URL, or "${NAME}" for an environment variable that holds one',
        lambda url: url.startswith(("http://", "https://", "${")),
    ),
}
_ROLLOUT = {
    "approvals": _rule(Kind.WHOLE, "a whole number from 0 to 20", lambda n: 0 <= n <= 20),
    "max_age_days": _DAYS,
    "stages": _rule(
        Kind.LIST,
        "up to 50 rising percentages that end in 100, such as [5, 25, 50, 100], or shares that "
        "end in 1",
        _are_stages,
    ),
    "holdout": _rule(Kind.NUMBER, "a share from 0 to 1, such as 0.1", lambda n: 0 <= n <= 1),
    "gamma": RULES["gamma"],
}


def read_schedule(table: object) -> Schedule:
    given = _checked("schedule", table, _SCHEDULE, reviews="how many reviews share γ, such as 12")
    return Schedule(**given)


def read_rules(table: object) -> RolloutRules:
    given = _checked("rollout", table, _ROLLOUT)
    if stages := given.get("stages"):
        given["stages"] = tuple(stage / stages[-1] for stage in stages)
    return RolloutRules(**given)


def _checked(
    name: str, table: object, rules: Mapping[str, Rule], **required: str
) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{name} must be a table that starts with [{name}].")
    problems = []
    for key, value in table.items():
        if key not in rules:
            problems.append(unknown_key(key, rules, f" in [{name}]"))
        elif not rules[key][1](value):
            seen = "not usable" if key == "webhook" else repr(value)
            problems.append(f"{key} in [{name}] is {seen}; it must be {rules[key][0]}.")
    problems += [
        f"[{name}] needs {key}: {what}." for key, what in required.items() if key not in table
    ]
    if problems:
        raise InputError(*problems)
    return dict(table)
