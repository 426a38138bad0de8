"""What differs between reviews."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cspi.errors import InputError
from cspi.policy.cutoffs import stored_cutoff
from cspi.tasks.record.model import Record, score_of
from cspi.tasks.record.standing import SHORT_ID, WEAKNESSES, outcome_word, standing, weaknesses_of

MOST_REVIEWS = 12

# With any of these changed, two curves answer different questions.
_NOT_COMPARABLE = {
    "baseline": "baselines, so each gain is measured from a different policy",
    "score": "scores, so the same share treated means different units",
    "treat_below": "sides of the cutoff, so the same share treated means different units",
    "outcome": "outcomes, so their gains are in different units",
    "lower_is_better": "directions of the outcome, so one's gain is another's loss",
    "cost": "costs, so their gains are net of different amounts",
    "treated": "treated arms, so they may be about different treatments",
    "cap": "caps, so their gains are in different outcomes",
    "combine": "ways of combining a unit's rows, so their gains are in different outcomes",
    "count": "counts, so their gains are averages over different units",
    "trials": "trials, so their gains are averages over different units",
    "missing": "ways with missing values, so they may describe different units",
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

    @property
    def headings(self) -> list[str]:
        """Each review's short id and verdict."""
        return [f"{at} {standing(it)}" for at, it in zip(self.labels, self.records, strict=True)]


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
    decided = differing([_decision_facts(record) for record in distinct if record.decision])
    warnings = tuple(_warnings(distinct, {*differences["settings"], *decided}))
    return Comparison(distinct, differences, warnings)


def differing(facts: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """The names whose values are not all equal. One that is absent counts as None."""
    values = {name: [each.get(name) for each in facts] for some in facts for name in some}
    return {name: row for name, row in values.items() if any(value != row[0] for value in row)}


def _decision_facts(record: Record) -> dict[str, Any]:
    facts = {
        "decision": outcome_word(record.decision),
        "weaknesses": ", ".join(weaknesses_of(record)) or None,
    }
    if (decision := record.decision) is None:
        return facts
    rule = decision.rule
    return facts | {
        "doubts": len(decision.doubts),
        "baseline": decision.baseline_rule.describe(brief=True),
        "score": score_of(record, rule),
        "arm": rule.arm if rule.among_several else None,
        "cutoff": stored_cutoff(rule.cutoff),
        "cap": decision.curve.cap,
        "gain": decision.gain,
        "lower_bound": decision.lower_bound,
        "treated_share": round(decision.treated_share, 12),
        "guaranteed": decision.guaranteed,
        "cutoffs_tested": len(decision.tested),
        "cutoffs_passed": sum(bound.passed for bound in decision.tested),
        "cutoffs_left_out": len(decision.left_out),
        "warnings": len(decision.warnings),
    }


def _data_facts(record: Record) -> dict[str, Any]:
    kept = ("sha256", "rows_used", "rows_treated", "rows_dropped", "clusters")
    return {name: getattr(record.data, name) for name in kept}


_TOPICS: dict[str, Callable[[Record], Mapping[str, Any]]] = {
    "decision": _decision_facts,
    "data": _data_facts,
    "settings": lambda record: record.settings,
    "versions": lambda record: record.lineage.versions,
}


def _warnings(records: Sequence[Record], differ: Collection[str]) -> Iterator[str]:
    for name, consequence in _NOT_COMPARABLE.items():
        if name in differ:
            yield f"The reviews have different {consequence}."
    for record in records:
        short = record.lineage.run_id[:SHORT_ID]
        if record.decision is None:
            yield f"Validation stopped the review {short}, so it has no curve."
        elif not record.decision.guaranteed:
            yield f"The review {short} used {record.decision.method}, which carries no guarantee."
        elif weak := weaknesses_of(record):
            why = " and ".join(WEAKNESSES[name] for name in weak)
            yield f"The review {short} adopts, but it {why}, so the gate will refuse it."
        for doubt in record.decision.doubts if record.decision else ():
            yield f"The review {short} has a doubt: {doubt}"
