"""The [schedule] and [rollout] tables of a config file."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from cspi.declaration import SWITCH, Kind, setting, settings_of, such_that, whole
from cspi.errors import InputError
from cspi.settings import GAMMA, Settings
from cspi.tasks.config.table import unknown_keys

_DAYS = such_that(Kind.NUMBER, "a number of days above 0, up to 36,500", lambda n: 0 < n <= 36_500)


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
    """When a policy is reviewed, and within what error budget."""

    reviews: int = setting(whole(1, 1000), "N", "How many reviews share γ, such as 12.")
    gamma: float = setting(GAMMA, "NUMBER", "The whole budget.", otherwise="the review's gamma")
    cron: str | None = setting(
        such_that(Kind.TEXT, 'a cron line in quotes, such as "0 6 * * MON"'),
        "LINE",
        "When to review.",
        default=None,
    )
    timezone: str = setting(
        such_that(Kind.TEXT, 'a time zone in quotes, such as "Europe/Paris"'),
        "NAME",
        "The time zone of the cron line.",
        default="UTC",
    )
    window_days: float | None = setting(
        _DAYS, "DAYS", "Review only the rows of this many days.", default=None
    )
    retries: int = setting(whole(0, 20), "N", "Further tries after a passing fault.", default=3)
    retry_seconds: float = setting(
        such_that(Kind.NUMBER, "a number of seconds", lambda n: 0 <= n < math.inf),
        "SECONDS",
        "The wait between tries.",
        default=60.0,
    )
    webhook: str | None = setting(
        such_that(
            Kind.TEXT,
            'an http(s) or Apprise URL, or "${NAME}" for an environment variable that holds one',
            lambda url: "://" in url or url.startswith("${"),
        ),
        "URL",
        "Where to post an adoption, a failure or a spent budget.",
        default=None,
        secret=True,
    )

    @property
    def terms(self) -> Terms:
        return Terms(self.gamma, self.reviews)


def _are_stages(stages: list[Any]) -> bool:
    return (
        0 < len(stages) <= 50
        and all(Kind.NUMBER.accepts(stage) for stage in stages)
        and all(low < high for low, high in pairwise([0, *stages]))
        and stages[-1] in (1, 100)
    )


@dataclass(frozen=True, kw_only=True)
class RolloutRules:
    """What the gate asks of a review, and how its rule then reaches the units."""

    approvals: int = setting(whole(0, 20), "N", "How many people must approve.", default=0)
    self_approval: bool = setting(
        SWITCH, "", "Whoever ran a review may be one of those who approve it.", default=True
    )
    max_age_days: float = setting(_DAYS, "DAYS", "The oldest review that passes.", default=30.0)
    stages: tuple[float, ...] = setting(
        such_that(
            Kind.LIST,
            "up to 50 rising percentages that end in 100, such as [5, 25, 50, 100], or shares that "
            "end in 1",
            _are_stages,
        ),
        "5,25,100",
        "The shares of units that get the new rule in turn.",
        default=(0.05, 0.25, 0.5, 1.0),
    )
    holdout: float = setting(
        such_that(Kind.NUMBER, "a share from 0 to 1, such as 0.1", lambda n: 0 <= n <= 1),
        "SHARE",
        "The share of units that is treated at random, so that later reviews have overlap.",
        default=0.0,
    )
    gamma: float = setting(
        GAMMA, "NUMBER", "The allowed chance that a ramp's checks err.", default=Settings.gamma
    )

    def held_to(self, own: "RolloutRules | None") -> "RolloutRules":
        """These rules, with the stricter demands of a review's `own` config file on the gate."""
        if own is None:
            return self
        return replace(
            self,
            approvals=max(self.approvals, own.approvals),
            self_approval=self.self_approval and own.self_approval,
            max_age_days=min(self.max_age_days, own.max_age_days),
        )

    def __str__(self) -> str:
        stages = ", ".join(map(stated_share, self.stages))
        others = "" if self.self_approval else ", none by the review's author"
        return (
            f"approvals {self.approvals}{others}; reviews up to {self.max_age_days:g} days old; "
            f"stages {stages}; holdout {stated_share(self.holdout)}; checks at γ = {self.gamma:g}"
        )


def stated_share(share: float) -> str:
    """A stage or a holdout, as its config gave it. `percent` rounds a share that was measured."""
    return f"{100 * share:.4g}%"


def read_schedule(table: object) -> Schedule:
    return Schedule(**_checked("schedule", table, Schedule))


def read_rules(table: object) -> RolloutRules:
    given = _checked("rollout", table, RolloutRules)
    if stages := given.get("stages"):
        given["stages"] = tuple(stage / stages[-1] for stage in stages)
    return RolloutRules(**given)


def _checked(name: str, table: object, owner: type) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError(f"{name} must be a table that starts with [{name}].")
    problems = unknown_keys(table, settings_of(owner), f" in [{name}]")
    for key, declared in settings_of(owner).items():
        if key not in table and declared.required:
            problems.append(f"[{name}] needs {key}. {declared.help}")
        elif problem := declared.problem(f"{key} in [{name}]", table.get(key, declared.default)):
            problems.append(problem)
    if problems:
        raise InputError(*problems)
    return dict(table)
