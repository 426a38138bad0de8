"""Which of the user's columns plays which role."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from numbers import Real
from types import NoneType
from typing import Any, Literal

from cspi.errors import InputError
from cspi.text import Header, fold, quote

MAX_COLUMNS = 20_000

_SINGLE_ROLES = (
    *("score", "treatment", "outcome"),
    *("propensity", "weight", "cluster", "cost", "unit_id"),
)
_AFTER_ASSIGNMENT = ("treatment", "outcome", "guardrail")


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The table has {columns:,} columns and the limit is {MAX_COLUMNS:,}. "
            "Keep only those you need, with one row for each unit."
        )


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The user's column name for each role. Covariates may be patterns such as `pre_*`."""

    score: str
    treatment: str
    outcome: str
    covariates: Sequence[str] = ()
    treated: str | float | None = None
    control: str | float | None = None
    propensity: str | float | None = None
    weight: str | None = None
    cluster: str | None = None
    cost: str | float = 0.0
    guardrails: Sequence[str] = ()
    predictions: Sequence[str] | None = None
    unit_id: str | None = None
    missing: Literal["refuse", "drop"] = "refuse"

    def __post_init__(self) -> None:
        for role in ("covariates", "guardrails", "predictions"):
            names = getattr(self, role)
            if names is not None:
                names = (
                    names if isinstance(names, Iterable) and not isinstance(names, str) else [names]
                )
                object.__setattr__(self, role, tuple(map(str, names)))
            elif role != "predictions":
                object.__setattr__(self, role, ())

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
        return [name for name in (self.treatment, self.cluster, self.unit_id) if name is not None]

    def resolve(self, header: Sequence[str]) -> "Columns":
        """The same roles under the header's own spellings, with patterns expanded.

        The score is left out of the covariates, because every model is given it anyway.
        """
        check_width(len(header))
        known, problems = Header(header), self._setting_problems()

        def find(name: str, role: str) -> str:
            try:
                return known.find(name, role)
            except InputError as error:
                problems.extend(error.problems)
                return name

        found: dict[str, Any] = {role: find(name, role) for role, name in self.roles.items()}
        found["guardrails"] = list(dict.fromkeys(find(g, "guardrail") for g in self.guardrails))
        if self.predictions is not None:
            found["predictions"] = [find(name, "prediction") for name in self.predictions]
        resolved = replace(self, **found)

        covariates = []
        for name in self.covariates:
            if name in known or not any(mark in name for mark in "*?["):
                covariates.append(find(name, "covariate"))
            elif matches := resolved._matching(name, known):
                covariates.extend(find(match, "covariate") for match in matches)
            else:
                problems.append(
                    f"The covariate pattern {quote(name)} matches no column that is free to be "
                    f"a covariate. {known.describe()}"
                )
        problems.extend(resolved._clashes(covariates))
        if problems:
            raise InputError(*dict.fromkeys(problems))
        kept = [name for name in dict.fromkeys(covariates) if name != resolved.score]
        return replace(resolved, covariates=kept)

    def uses(self) -> Iterator[tuple[str, str]]:
        """Each role and its column, covariates aside."""
        yield from self.roles.items()
        yield from (("guardrail", name) for name in self.guardrails)
        yield from (("prediction", name) for name in self.predictions or ())

    def _matching(self, pattern: str, header: Header) -> list[str]:
        taken = {name for role, name in self.uses() if role != "score"}
        return [
            name
            for name in header.names
            if name.strip() and name not in taken and fnmatchcase(fold(name), fold(pattern))
        ]

    def _setting_problems(self) -> list[str]:
        problems = [
            f"{role} must be the name of a column, not {type(name).__name__}."
            for role in _SINGLE_ROLES
            if not isinstance(name := getattr(self, role), _allowed_types(role))
        ]
        if self.missing not in ("refuse", "drop"):
            problems.append(f'missing must be "refuse" or "drop", not {quote(self.missing)}.')
        if self.predictions is not None and len(self.predictions) != 2:
            problems.append("predictions must name two columns: without and with treatment.")
        return problems

    def _clashes(self, covariates: list[str]) -> Iterator[str]:
        for role, name in self.uses():
            if role in _AFTER_ASSIGNMENT and name in covariates:
                yield (
                    f"{quote(name)} is the {role}, so it cannot be a covariate. "
                    "Covariates must be known before the treatment is assigned."
                )
            if name == self.treatment and role != "treatment":
                yield f"{quote(name)} cannot be both the treatment and the {role}."
            elif name == self.outcome and role not in _AFTER_ASSIGNMENT:
                yield f"{quote(name)} cannot be both the outcome and the {role}."


def _allowed_types(role: str) -> tuple[type, ...]:
    if role in ("score", "treatment", "outcome"):
        return (str,)
    return (str, Real, NoneType) if role in ("propensity", "cost") else (str, NoneType)
