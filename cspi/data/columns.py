"""Which of the user's columns plays which role."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from cspi.declaration import Kind, one_of, problems_with, setting, settings_of, such_that
from cspi.errors import InputError
from cspi.text import Header, Label, fold, label_key, quote

ByArm = str | float | Mapping[Label, str | float]

MAX_COLUMNS = 20_000
MAX_CHALLENGERS = 9
MAX_TREATED_ARMS = 8

LABEL_ROLES = ("treatment", "cluster", "unit_id", "stratum")
_LIST_ROLES = {"guardrails": "guardrail", "challengers": "challenger", "strata": "stratum"}
_AFTER_ASSIGNMENT = ("treatment", "outcome", "guardrail")


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The table has {columns:,} columns and the limit is {MAX_COLUMNS:,}. "
            "Keep only those you need, with one row for each unit."
        )


def _fitting(pattern: str, header: Header) -> list[str]:
    return [n for n in header.names if n.strip() and fnmatchcase(fold(n), fold(pattern))]


def _is_cap(cap: str | float) -> bool:
    if isinstance(cap, str):
        return bool(re.fullmatch(r"\d\d?(\.\d+)? ?%", cap)) and float(cap[:-1]) > 0
    return math.isfinite(cap)


_column = partial(setting, Kind.TEXT, "COL")


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The user's column name for each role. Covariates may be patterns such as `pre_*`."""

    score: str | None = _column(
        "The score that the cutoff applies to.", default=None, otherwise="required, unless learnt"
    )
    treatment: str = _column("The arm that each row was in.")
    outcome: str = _column("What the policy should improve.")
    covariates: Sequence[str] = setting(
        Kind.LIST,
        "A,pre_*,!B",
        "Columns known before treatment. They narrow the bounds. !B leaves B out of a pattern.",
        default=(),
    )
    treated: Label | Sequence[Label] | None = setting(
        Kind.LABELS,
        "LABEL",
        "The treated arm's label, or several to choose between.",
        default=None,
        otherwise="detected",
        singular="treated",
    )
    control: Label | None = setting(
        Kind.LABEL, "LABEL", "The control arm's label.", default=None, otherwise="detected"
    )
    propensity: ByArm | None = setting(
        Kind.BY_ARM,
        "NUMBER|COL|fit",
        "The chance of treatment; fit is for observational data. With several arms, LABEL=VALUE.",
        default=None,
        otherwise="the treated share",
    )
    weight: str | None = _column("Sample weights. Only their proportions matter.", default=None)
    cluster: str | None = _column("Groups whose rows are not independent.", default=None)
    unit_id: str | None = _column("Unit ids, checked for repeats.", default=None)
    cost: ByArm = setting(
        Kind.BY_ARM,
        "NUMBER|COL",
        "One treatment's cost, in outcome units. With several arms, LABEL=VALUE.",
        default=0.0,
    )
    predictions: Sequence[str] | None = setting(
        Kind.LIST,
        "COL0,COL1",
        "Your own out-of-sample predictions of the outcome, without and with treatment.",
        default=None,
    )
    missing: str = setting(
        Kind.TEXT,
        "refuse|drop|zero",
        "What to do with rows that lack a needed value. zero fills outcomes and guardrails only.",
        default="refuse",
    )
    challengers: Sequence[str] = setting(
        Kind.LIST,
        "COL",
        "Other scores that may replace the score. None may have been trained on these outcomes.",
        default=(),
        singular="challenger",
        added=True,
    )
    strata: Sequence[str] = setting(
        Kind.LIST,
        "A,B",
        "Groups inside which treatment was randomised, each with its own treated share.",
        default=(),
        added=True,
    )
    combine: str | None = setting(
        one_of("sum", "mean", "max"),
        "sum|mean|max",
        "Fold the rows of each unit_id into one, combining outcomes and guardrails this way.",
        default=None,
    )
    count: str | None = _column("How many like units each row stands for.", default=None)
    trials: str | None = _column(
        "The units among which the outcome counts successes.", default=None
    )
    cap: str | float | None = setting(
        such_that(Kind.NUMBER_OR_TEXT, 'a number, or a percentile such as "99.9%"', _is_cap),
        "NUMBER|PERCENT%",
        "Clip larger outcomes to this. A percentile is taken over all arms together.",
        default=None,
    )
    levels: Sequence[str] | None = setting(
        Kind.LIST,
        "LOW,MID,HIGH",
        "For a score of categories, all of them from the lowest up.",
        default=None,
        otherwise="an ordered column's own",
    )
    time_column: str | None = None  # The source declares it, for its time window.
    guardrails: Sequence[str] = ()  # Their margins make them a setting of the goal.

    def __post_init__(self) -> None:
        if self.cost is None:
            object.__setattr__(self, "cost", 0.0)
        if isinstance(self.treated, list | tuple):
            arms = tuple(self.treated)
            object.__setattr__(self, "treated", arms if len(arms) > 1 else next(iter(arms), None))
        for role in ("covariates", "guardrails", "predictions", "challengers", "strata", "levels"):
            names = getattr(self, role)
            if names is not None:
                names = (
                    names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
                )
                object.__setattr__(self, role, tuple(map(str, names)))
            elif role not in ("predictions", "levels"):
                object.__setattr__(self, role, ())

    @property
    def treated_arms(self) -> int:
        return len(self.treated) if isinstance(self.treated, tuple) else 1

    @property
    def roles(self) -> dict[str, str]:
        """The roles that one column fills. A number or "fit" is not a column."""
        given = {role: getattr(self, role) for role in _SINGLE_ROLES}
        return {
            role: name
            for role, name in given.items()
            if isinstance(name, str) and (role, name) != ("propensity", "fit")
        }

    @property
    def needed(self) -> list[str]:
        """Every column to read, once."""
        return list(dict.fromkeys([*(name for _, name in self.uses()), *self.covariates]))

    @property
    def text(self) -> list[str]:
        """The columns of labels and ids, which a reader must not turn into numbers."""
        names = (self.treatment, self.cluster, self.unit_id)
        numeric = {name for role, name in self.uses() if role not in LABEL_ROLES}
        strata = [name for name in self.strata if name not in {*numeric, *self.covariates}]
        return [*filter(None, (*names, self.score if self.levels else None)), *strata]

    def resolve(self, header: Sequence[str]) -> "Columns":
        """The same roles under the header's own spellings, with patterns expanded.

        Scores are left out of the covariates, because every model is given them anyway.
        """
        check_width(len(header))
        known, problems = Header(header), self.setting_problems()

        def find(name: str, role: str) -> str:
            try:
                return known.find(name, role)
            except InputError as error:
                problems.extend(error.problems)
                return name

        if logged := self._chances_in(known):
            return replace(self, propensity=logged).resolve(header)

        found: dict[str, Any] = {role: find(name, role) for role, name in self.roles.items()}
        for key, role in _LIST_ROLES.items():
            found[key] = list(dict.fromkeys(find(name, role) for name in getattr(self, key)))
        found["challengers"] = [name for name in found["challengers"] if name != found.get("score")]
        for role in ("propensity", "cost"):
            if isinstance(by_arm := getattr(self, role), Mapping):
                found[role] = {
                    k: find(v, role) if isinstance(v, str) else v for k, v in by_arm.items()
                }
        if self.time_column is not None:
            found["time_column"] = find(self.time_column, "time")
        if self.predictions is not None:
            found["predictions"] = [find(name, "prediction") for name in self.predictions]
        resolved = replace(self, **found)

        covariates, left_out = [], set()
        for name in self.covariates:
            if name.startswith("!") and name not in known:
                # A typo must not pass: the column that it meant would stay a covariate.
                matches = [] if name[1:] in known else _fitting(name[1:], known)
                left_out.update(matches or [find(name[1:], "left-out")])
            elif name in known or not any(mark in name for mark in "*?["):
                covariates.append(find(name, "covariate"))
            elif matches := resolved._matching(name, known):
                covariates.extend(find(match, "covariate") for match in matches)
            else:
                problems.append(
                    f"The covariate pattern {quote(name)} matches no column that is free to be "
                    f"a covariate. {known.describe()}"
                )
        if left_out and not covariates and not problems:
            problems.append('covariates only leaves columns out. Start it with a pattern, as "*".')
        covariates = [name for name in covariates if name not in left_out]
        problems.extend(resolved._clashes(covariates))
        if problems:
            raise InputError(*dict.fromkeys(problems))
        scores = {resolved.score, *resolved.challengers}
        kept = [name for name in dict.fromkeys(covariates) if name not in scores]
        return replace(resolved, covariates=kept)

    def uses(self) -> Iterator[tuple[str, str]]:
        """Each role and its column, covariates aside."""
        yield from self.roles.items()
        yield from (("guardrail", name) for name in self.guardrails)
        yield from (("prediction", name) for name in self.predictions or ())
        yield from (("challenger", name) for name in self.challengers)
        yield from (("stratum", name) for name in self.strata)
        for role in ("propensity", "cost"):
            if isinstance(by_arm := getattr(self, role), Mapping):
                yield from ((role, name) for name in by_arm.values() if isinstance(name, str))

    def _chances_in(self, header: Header) -> dict[Label, str | float]:
        """With several arms, a propensity `p` stands for the columns `p_LABEL`, as in a log."""
        if not (isinstance(self.treated, tuple) and "propensity" in self.roles):
            return {}
        labels = self.treated if self.control is None else (self.control, *self.treated)
        names: dict[Label, str | float] = {arm: f"{self.propensity}_{arm}" for arm in labels}
        return names if all(str(name) in header for name in names.values()) else {}

    def _matching(self, pattern: str, header: Header) -> list[str]:
        taken = {name for role, name in self.uses() if role not in ("score", "challenger")}
        return [name for name in _fitting(pattern, header) if name not in taken]

    def setting_problems(self) -> list[str]:
        """Say what is wrong with these settings, whatever the table."""
        problems = [
            f"{role} must be the name of a column, not {type(name).__name__}."
            for role, declared in _SINGLE_ROLES.items()
            if not declared.kind.accepts(name := getattr(self, role))
            and (declared.required or name is not None)
        ]
        problems += problems_with(self, combine=self.combine, cap=self.cap)
        return problems + [problem for broken, problem in self._requirements() if broken]

    def _requirements(self) -> list[tuple[bool, str]]:
        shapes = [name for name in ("combine", "count", "trials") if getattr(self, name)]
        expands = bool(self.count or self.trials)
        return [
            (
                self.missing not in ("refuse", "drop", "zero"),
                f'missing must be "refuse", "drop" or "zero", not {quote(self.missing)}.',
            ),
            (
                self.predictions is not None and len(self.predictions) != self.treated_arms + 1,
                "predictions must name two columns: without and with treatment."
                + " With several treated arms, name one for each." * (self.treated_arms > 1),
            ),
            (
                len(self.challengers) > MAX_CHALLENGERS,
                f"There are {len(self.challengers)} challengers; the limit is {MAX_CHALLENGERS}.",
            ),
            (
                self.treated_arms > MAX_TREATED_ARMS,
                f"treated names {self.treated_arms} arms; the limit is {MAX_TREATED_ARMS}.",
            ),
            (
                bool(self.challengers) and self.score is None,
                "challengers need a score to challenge. Name today's, or one of them, as score.",
            ),
            (
                len(set(map(label_key, self.levels or ()))) < len(self.levels or ()),
                "levels names a category twice.",
            ),
            (
                len(shapes) > 1,
                f"{' and '.join(shapes)} describe different kinds of table. Keep one.",
            ),
            (
                bool(self.combine) and self.unit_id is None,
                "combine needs a unit_id, to know which rows belong together.",
            ),
            (
                expands and self.unit_id is not None,
                "With count or trials a row stands for many units, so it has no unit_id. If the "
                "column names groups, give it as the cluster or the strata.",
            ),
            (
                bool(self.trials) and self.cap is not None,
                "With trials, each unit's outcome is 0 or 1, so there is nothing to cap.",
            ),
            (
                bool(self.trials and self.guardrails),
                "With trials, nothing says which units had both the outcome and a guardrail. Give "
                "a row for each combination of their values, and its size as count.",
            ),
        ]

    def _clashes(self, covariates: list[str]) -> Iterator[str]:
        for role, name in self.uses():
            if role in _AFTER_ASSIGNMENT and name in covariates:
                yield (
                    f"{quote(name)} is the {role}, so it cannot be a covariate. "
                    "Covariates must be known before the treatment is assigned."
                )
            if role in ("count", "trials") and name == self.weight:
                yield f"{quote(name)} is the {role}, so it cannot be the weight too."
            if name == self.treatment and role != "treatment":
                yield f"{quote(name)} cannot be both the treatment and the {role}."
            elif name == self.outcome and role not in _AFTER_ASSIGNMENT:
                yield f"{quote(name)} cannot be both the outcome and the {role}."


# The roles that one column can fill.
_SINGLE_ROLES = {
    role: declared
    for role, declared in settings_of(Columns).items()
    if declared.kind is not Kind.LIST and "COL" in declared.placeholder
}
