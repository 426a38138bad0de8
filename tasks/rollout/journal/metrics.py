"""What a policy's rules are judged by. The journal stores this, so no name here may change."""

import json
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from cspi.data.arms import parse_arms
from cspi.settings import Guardrail
from cspi.tasks.config.table import SETTINGS
from cspi.text import fold, label_key, quote

# The further settings that change a review's question. Each has a test of whether a review's
# value (first) upholds the policy's. A setting that a journal does not hold has its default.
TERMS: dict[str, Callable[[Any, Any], bool]] = {
    "weight": operator.eq,
    "cluster": lambda own, agreed: agreed in (None, own),
    "strata": lambda own, agreed: set(agreed) <= set(own),
    "combine": operator.eq,
    "cap": operator.eq,
    "missing": lambda own, agreed: (own == "zero") == (agreed == "zero"),
    "max_share": operator.le,
    "min_gain": operator.ge,
}


@dataclass(frozen=True, kw_only=True)
class Treatment:
    """The column of arms, and the labels that were given for those that are compared.

    Several treated arms are in `treated` as a JSON list, and in `several` one by one.
    """

    column: str
    treated: str | None = None
    control: str | None = None
    several: tuple[str, ...] = ()

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Treatment":
        labels = {arm: settings.get(arm) for arm in ("treated", "control")}
        given = {arm: _text(label) for arm, label in labels.items() if label is not None}
        several = labels["treated"] if isinstance(labels["treated"], list | tuple) else ()
        return cls(column=settings["treatment"], several=tuple(map(_text, several)), **given)

    @property
    def is_logged(self) -> bool:
        """Whether these are the 0 and 1 of a log, which stand for whatever the policy gives."""
        return self.same_as(Treatment(column="treatment"))

    def logs(self, given: "Treatment") -> bool:
        """Whether this is how a policy that gives that treatment logs it."""
        by_name = fold(given.column) != "arm" and self.same_as(replace(given, column="arm"))
        return by_name or (self.is_logged and not given.several)

    def same_as(self, other: "Treatment") -> bool:
        """A control that is not named is the only other arm, so it may be any."""
        (treated, control), (its_treated, its_control) = self._arms, other._arms
        alike = control == its_control or None in (control, its_control)
        return fold(self.column) == fold(other.column) and treated == its_treated and alike

    @property
    def _arms(self) -> tuple[object, str | None]:
        if self.several:
            return set(map(label_key, self.several)), _arm(self.control)
        treated, control = _arm(self.treated), _arm(self.control)
        return treated or {None: "1", "0": "1", "1": "0"}.get(control), control

    def __str__(self) -> str:
        labels = " or ".join(map(quote, self.several or filter(None, [self.treated])))
        treated = f" = {labels}" if labels else ""
        control = f" against {quote(self.control)}" if self.control else ""
        return f"{self.column}{treated}{control}"


@dataclass(frozen=True, kw_only=True)
class Metrics:
    """The question that a review asks.

    Attributes:
        cost: A column's name or a number, or one of those for each arm.
        treatment: None, with `terms`, where the journal did not record it. Then any will do.
        terms: Those of `TERMS` that are not at their defaults.
    """

    outcome: str
    lower_is_better: bool = False
    cost: str | float | Mapping[str, str | float] = 0.0
    guardrails: tuple[Guardrail, ...] = ()
    treatment: Treatment | None = None
    terms: Mapping[str, Any] | None = None

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Metrics":
        given = {name: settings[name] for name in TERMS if settings.get(name) is not None}
        return cls(
            outcome=settings["outcome"],
            lower_is_better=settings["lower_is_better"],
            cost=settings["cost"] or 0.0,
            guardrails=tuple(Guardrail(**table) for table in settings["guardrails"]),
            treatment=Treatment.of(settings),
            terms={name: value for name, value in given.items() if value != SETTINGS[name].default},
        )

    def under(self, agreed: "Metrics | None") -> "Metrics":
        """These metrics, with a log's arms taken for the treatment that the policy gives.

        A log was not randomised within the experiment's strata, so it need not name them.
        """
        if agreed and agreed.treatment and self.treatment and self.treatment.logs(agreed.treatment):
            strata = {name: it for name, it in (agreed.terms or {}).items() if name == "strata"}
            return replace(self, treatment=agreed.treatment, terms={**(self.terms or {}), **strata})
        return self

    def departures(self, agreed: "Metrics") -> Iterator[str]:
        """How these differ from the agreed ones. A further or tighter limit does not count."""
        if self.treatment and agreed.treatment and not self.treatment.same_as(agreed.treatment):
            yield f"its treatment is {self.treatment}, not {agreed.treatment}"
        if fold(self._aim) != fold(agreed._aim):
            yield f"it seeks {self._aim}, not {agreed._aim}"
        if _comparable(self.cost) != _comparable(agreed.cost):
            yield f"its cost is {_cost_text(self.cost)}, not {_cost_text(agreed.cost)}"
        for guardrail in agreed.guardrails:
            if not any(_upholds(own, guardrail) for own in self.guardrails):
                yield f"it drops or loosens the guardrail that {_limit(guardrail)}"
        if self.terms is None or agreed.terms is None:
            return
        for name, upholds in TERMS.items():
            own, its = (t.get(name, SETTINGS[name].default) for t in (self.terms, agreed.terms))
            if not upholds(_comparable(own), _comparable(its)):
                yield f"its {name} is {_shown(own)}, and the policy's is {_shown(its)}"

    def same_as(self, other: "Metrics | None") -> bool:
        return other is not None and not [*self.departures(other), *other.departures(self)]

    @property
    def _aim(self) -> str:
        return f"{'lower' if self.lower_is_better else 'higher'} {self.outcome}"

    def __str__(self) -> str:
        cost = f"cost {_cost_text(self.cost)}" if self.cost else "no cost"
        treatment = [f"treatment {self.treatment}"] if self.treatment else []
        terms = [f"{name} {value}" for name, value in (self.terms or {}).items()]
        return "; ".join([self._aim, cost, *map(_limit, self.guardrails), *treatment, *terms])


def _text(label: object) -> str:
    return label if isinstance(label, str) else json.dumps(label, ensure_ascii=False)


def _arm(label: str | None) -> str | None:
    """One spelling for each arm: "1" for yes, true and treated, and "0" for their opposites."""
    if label is None:
        return None
    (value,) = parse_arms(pd.Series([label]), "").values
    return str(int(value)) if value in (0, 1) else fold(label).removesuffix(".0")


def _comparable(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {label_key(arm): _comparable(each) for arm, each in value.items()}
    if isinstance(value, list | tuple):
        return sorted(map(_comparable, value))
    return fold(value) if isinstance(value, str) else value


def _shown(value: object) -> str:
    return "not set" if value in (None, ()) else str(value)


def _upholds(own: Guardrail, agreed: Guardrail) -> bool:
    return (
        fold(own.name) == fold(agreed.name)
        and own.lower_is_better == agreed.lower_is_better
        and own.margin <= agreed.margin
    )


def _limit(guardrail: Guardrail) -> str:
    worsen = "rise" if guardrail.lower_is_better else "fall"
    return f"{guardrail.name} may {worsen} by at most {guardrail.margin:g}"


def _cost_text(cost: str | float | Mapping[str, str | float]) -> str:
    if isinstance(cost, Mapping):
        return " and ".join(f"{each} for {quote(arm)}" for arm, each in cost.items())
    return str(cost)
