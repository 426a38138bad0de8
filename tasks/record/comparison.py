"""What differs between reviews."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cspi.errors import InputError
from cspi.inference.methods import METHODS
from cspi.policy.cutoffs import stored_cutoff
from cspi.tasks.record.model import Record

MOST_REVIEWS = 12
SHORT_ID = 8

# With any of these changed, two curves answer different questions.
_NOT_COMPARABLE = {
    "baseline": "baselines, so each gain is measured from a different policy",
    "score": "scores, so the same share treated means different units",
    "treat_below": "sides of the cutoff, so the same share treated means different units",
    "outcome": "outcomes, so their gains are in different units",
    "lower_is_better": "directions of the outcome, so one's gain is another's loss",
    "cost": "costs, so their gains are net of different amounts",
    "treated": "treated arms, so they may be about different treatments",
}
_WEAKNESSES = {
    "no guarantee": "used a method that carries no guarantee",
    "no guard": "had no small-sample guard",
    "over budget": "is over its policy's error budget",
}


@dataclass(frozen=True)
class Comparison:
    """`differences` maps each topic to the names that differ, with one value for each review."""

    records: tuple[Record, ...]
    differences: Mapping[str, Mapping[str, list[Any]]]
    warnings: tuple[str, ...]

    @property
    def labels(self) -> list[str]:
        return [record.lineage.run_id[:SHORT_ID] for record in self.records]


def compare(records: Sequence[Record]) -> Comparison:
    distinct = tuple({record.lineage.run_id: record for record in records}.values())
    if not 2 <= len(distinct) <= MOST_REVIEWS:
        raise InputError(
            f"A comparison takes from 2 to {MOST_REVIEWS} different reviews, not {len(distinct)}. "
            "`cspi runs` lists them."
        )
    differences = {
        topic: differing([facts(record) for record in distinct]) for topic, facts in _TOPICS.items()
    }
    warnings = tuple(_warnings(distinct, differences["settings"]))
    return Comparison(distinct, differences, warnings)


def differing(facts: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The names whose values are not all equal. One that is absent counts as None."""
    values = {name: [each.get(name) for each in facts] for some in facts for name in some}
    return {name: row for name, row in values.items() if any(value != row[0] for value in row)}


def decision_facts(record: Record) -> dict[str, Any]:
    if (decision := record.decision) is None:
        return {"decision": "refused"}
    return {
        "decision": "adopt" if decision.adopted else "keep",
        "cutoff": stored_cutoff(decision.cutoff),
        "gain": decision.gain,
        "lower_bound": decision.lower_bound,
        "treated_share": decision.treated_share,
        "guaranteed": decision.guaranteed,
        "cutoffs_tested": len(decision.tested),
        "cutoffs_passed": sum(bound.passed for bound in decision.tested),
        "cutoffs_left_out": len(decision.left_out),
        "warnings": len(decision.warnings),
    }


def weaknesses(method: str, guard: bool, within_budget: bool) -> tuple[str, ...]:
    """Name what would make an adoption less sure than its γ says."""
    known = METHODS.get(method)
    guaranteed = known is not None and known.guaranteed
    holds = {
        "no guarantee": not guaranteed,
        "no guard": known is not None and guaranteed and known.lacks_guard(guard),
        "over budget": not within_budget,
    }
    return tuple(name for name in _WEAKNESSES if holds[name])


def _weaknesses_of(record: Record) -> tuple[str, ...]:
    if record.decision is None or not record.decision.adopted:
        return ()
    within_budget = record.budget is None or record.budget.within_budget
    return weaknesses(record.decision.method, record.settings.get("guard", True), within_budget)


def _verdict_facts(record: Record) -> dict[str, Any]:
    facts = decision_facts(record)
    weak = ", ".join(_weaknesses_of(record)) or None
    return {"decision": facts["decision"], "weaknesses": weak} | facts


def _data_facts(record: Record) -> dict[str, Any]:
    kept = ("sha256", "rows_used", "rows_treated", "rows_dropped", "clusters")
    return {name: getattr(record.data, name) for name in kept}


_TOPICS: dict[str, Callable[[Record], Mapping[str, Any]]] = {
    "decision": _verdict_facts,
    "data": _data_facts,
    "settings": lambda record: record.settings,
    "versions": lambda record: record.lineage.versions,
}


def _warnings(records: Sequence[Record], settings: Mapping[str, object]) -> Iterator[str]:
    for name, consequence in _NOT_COMPARABLE.items():
        if name in settings:
            yield f"The reviews have different {consequence}."
    for record in records:
        short = record.lineage.run_id[:SHORT_ID]
        if record.decision is None:
            yield f"Validation stopped the review {short}, so it has no curve."
        elif not record.decision.guaranteed:
            yield f"The review {short} used {record.decision.method}, which carries no guarantee."
        elif weak := _weaknesses_of(record):
            why = " and ".join(_WEAKNESSES[name] for name in weak)
            yield f"The review {short} adopts, but it {why}, so the gate will refuse it."
