"""What a policy's cutoffs are judged by. The journal stores this, so no name here may change."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from cspi.settings import Guardrail
from cspi.text import fold


@dataclass(frozen=True, kw_only=True)
class Metrics:
    """`cost` is a column's name or a number."""

    outcome: str
    lower_is_better: bool = False
    cost: str | float = 0.0
    guardrails: tuple[Guardrail, ...] = ()

    @classmethod
    def of(cls, settings: Mapping[str, Any]) -> "Metrics":
        return cls(
            outcome=settings["outcome"],
            lower_is_better=settings["lower_is_better"],
            cost=settings["cost"] or 0.0,
            guardrails=tuple(Guardrail(**table) for table in settings["guardrails"]),
        )

    def departures(self, agreed: "Metrics") -> Iterator[str]:
        """How these differ from the agreed ones. A further or tighter guardrail does not count."""
        if (fold(self.outcome), self.lower_is_better) != (
            fold(agreed.outcome),
            agreed.lower_is_better,
        ):
            yield f"it seeks {self._aim}, not {agreed._aim}"
        if _comparable(self.cost) != _comparable(agreed.cost):
            yield f"its cost is {self.cost}, not {agreed.cost}"
        for guardrail in agreed.guardrails:
            if not any(_upholds(own, guardrail) for own in self.guardrails):
                yield f"it drops or loosens the guardrail that {_limit(guardrail)}"

    def same_as(self, other: "Metrics | None") -> bool:
        return other is not None and not [*self.departures(other), *other.departures(self)]

    @property
    def _aim(self) -> str:
        return f"{'lower' if self.lower_is_better else 'higher'} {self.outcome}"

    def __str__(self) -> str:
        cost = f"cost {self.cost}" if self.cost else "no cost"
        return "; ".join([self._aim, cost, *map(_limit, self.guardrails)])


def _comparable(cost: str | float) -> str | float:
    return fold(cost) if isinstance(cost, str) else cost


def _upholds(own: Guardrail, agreed: Guardrail) -> bool:
    return (
        fold(own.name) == fold(agreed.name)
        and own.lower_is_better == agreed.lower_is_better
        and own.margin <= agreed.margin
    )


def _limit(guardrail: Guardrail) -> str:
    worsen = "rise" if guardrail.lower_is_better else "fall"
    return f"{guardrail.name} may {worsen} by at most {guardrail.margin:g}"
