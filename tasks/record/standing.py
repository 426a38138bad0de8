"""How far a review's verdict can be trusted, in the few words that go wherever it is shown."""

from collections.abc import Sequence

from cspi.inference.methods import METHODS
from cspi.results import Decision
from cspi.tasks.record.model import Record
from cspi.text import counted

SHORT_ID = 8

# Each name's explanation follows "it".
WEAKNESSES = {
    "no guarantee": "used a method that carries no guarantee",
    "no guard": "had no small-sample guard",
    "over budget": "is over its policy's error budget",
}
_LONGEST_NAME = 200  # MLflow's databases hold 250 characters.


def weaknesses(method: str, guard: bool, within_budget: bool) -> tuple[str, ...]:
    """Name what would make an adoption less sure than its γ says."""
    known = METHODS.get(method)
    guaranteed = known is not None and known.guaranteed
    holds = {
        "no guarantee": not guaranteed,
        "no guard": known is not None and guaranteed and known.lacks_guard(guard),
        "over budget": not within_budget,
    }
    return tuple(name for name in WEAKNESSES if holds[name])


def weaknesses_of(record: Record) -> tuple[str, ...]:
    if record.decision is None or not record.decision.adopted:
        return ()
    within_budget = record.budget is None or record.budget.within_budget
    return weaknesses(record.decision.method, record.settings.get("guard", True), within_budget)


def outcome_word(decision: Decision | None) -> str:
    if decision is None:
        return "refused"
    return "adopt" if decision.adopted else "keep"


def qualified(word: str, doubts: Sequence[str], weak: Sequence[str]) -> str:
    """A verdict with all that stands against it, as in "adopt (1 doubt, over budget)"."""
    marks = [counted(len(doubts), "doubt"), *weak] if doubts else weak
    return f"{word} ({', '.join(marks)})" if marks else word


def standing(record: Record) -> str:
    """The verdict in capitals, qualified."""
    doubts = record.decision.doubts if record.decision else ()
    return qualified(outcome_word(record.decision).upper(), doubts, weaknesses_of(record))


def run_name(record: Record) -> str:
    """What MLflow and Prefect call a review. Their tables cut names, so the verdict is first."""
    name = f"{standing(record)} {record.lineage.run_id[:SHORT_ID]} {record.policy}"
    if decision := record.decision:
        name += f": treat {decision.rule.describe(brief=True)}, by {decision.method}"
        name += "" if decision.curve.cap is None else ", gain capped"
    return name[:_LONGEST_NAME]
