"""Which of the user's columns plays which role."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

from cspi.declaration import Kind, setting, settings_of
from cspi.errors import InputError
from cspi.text import Header, fold, quote

MAX_COLUMNS = 20_000

_AFTER_ASSIGNMENT = ("treatment", "outcome", "guardrail")


def check_width(columns: int) -> None:
    if columns > MAX_COLUMNS:
        raise InputError(
            f"The table has {columns:,} columns and the limit is {MAX_COLUMNS:,}. "
            "Keep only those you need, with one row for each unit."
        )


_column = partial(setting, Kind.TEXT, "COL")
_label = partial(setting, Kind.LABEL, "LABEL", default=None, otherwise="detected")


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The user's column name for each role. Covariates may be patterns such as `pre_*`."""

    score: str = _column("The score that the cutoff applies to.")
    treatment: str = _column("The arm that each row was in.")
    outcome: str = _column("What the policy should improve.")
    covariates: Sequence[str] = setting(
        Kind.LIST,
        "A,B,pre_*",
        "Columns known before treatment. They narrow the bounds.",
        default=(),
    )
    treated: str | float | None = _label("The treated arm's label.")
    control: str | float | None = _label("The control arm's label.")
    propensity: str | float | None = setting(
        Kind.NUMBER_OR_TEXT,
        "NUMBER|COL|fit",
        "The chance of treatment; fit is for observational data.",
        default=None,
        otherwise="the treated share",
    )
    weight: str | None = _column("Sample weights. Only their proportions matter.", default=None)
    cluster: str | None = _column("Groups whose rows are not independent.", default=None)
    unit_id: str | None = _column("Unit ids, checked for repeats.", default=None)
    cost: str | float = setting(
        Kind.NUMBER_OR_TEXT, "NUMBER|COL", "One treatment's cost, in outcome units.", default=0.0
    )
    predictions: Sequence[str] | None = setting(
        Kind.LIST,
        "COL0,COL1",
        "Your own out-of-sample predictions of the outcome, without and with treatment.",
        default=None,
    )
    missing: str = setting(
        Kind.TEXT, "refuse|drop", "What to do with rows that lack a needed value.", default="refuse"
    )
    guardrails: Sequence[str] = ()  # Their margins make them a setting of the goal.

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
            for role, declared in _SINGLE_ROLES.items()
            if not declared.kind.accepts(name := getattr(self, role))
            and (declared.required or name is not None)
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


# The roles that one column can fill.
_SINGLE_ROLES = {
    role: declared
    for role, declared in settings_of(Columns).items()
    if declared.kind is not Kind.LIST and "COL" in declared.placeholder
}
