"""The top of a report: a review in a manager's words."""

from dataclasses import dataclass

from cspi.inference.methods import METHODS
from cspi.results import Bound, Decision
from cspi.tasks.record.model import Record
from cspi.tasks.record.standing import weaknesses_of
from cspi.tasks.report.wording import signed
from cspi.text import amount, confidence, percent

# What each weakness adds to the heading, and to the reason.
_WEAKENED = {
    "no guarantee": (
        "without a guarantee",
        "The change looks better, but it was not tested, and may well be luck.",
    ),
    "no guard": (
        "without the guard",
        "But the test had no small-sample guard, so it may be less sure than it reads.",
    ),
    "over budget": (
        "over the error budget",
        "But the policy’s error budget is overspent, so it is less sure than it reads.",
    ),
}


@dataclass(frozen=True)
class Verdict:
    """`kind` is adopt, keep, doubtful or stop, and styles the page."""

    kind: str
    word: str
    headline: str
    reason: str


@dataclass(frozen=True)
class KeyFigure:
    title: str
    value: str
    note: str
    tested: bool = False


def verdict(record: Record) -> Verdict:
    decision = record.decision
    if decision is None:
        reason = "Nothing was estimated. Mend what is listed below, then review again."
        return Verdict("stop", "No decision", "The data did not pass its checks", reason)
    policy, doubts = decision.rule.describe(typeset=True), ["with doubts"] * bool(decision.doubts)
    if not decision.adopted:
        word, reason = ", ".join(["Keep", *doubts]), decision.grounds or decision.reason
        return Verdict("keep", word, f"Keep treating {policy}", reason)
    reason = f"Today the policy treats {decision.baseline_rule.describe(typeset=True)}."
    if decision.guaranteed:
        held = ", and every guardrail held" if decision.goal.guardrails else ""
        reason += f" The change passed the safety test{held}."
    weak = [_WEAKENED[name] for name in weaknesses_of(record)]
    marks = [*doubts, *(mark for mark, _ in weak)]
    reason = " ".join([reason, *(why for _, why in weak)])
    word = ", ".join(["Adopt", *marks])
    return Verdict("doubtful" if marks else "adopt", word, f"Treat {policy}", reason)


def in_focus(decision: Decision) -> Bound | None:
    """The rule that was adopted, or else the one that came closest."""
    if decision.adopted:
        key = decision.rule.key
        return next(bound for bound in decision.tested if decision.rule_of(bound).key == key)
    return max(decision.tested, key=lambda bound: bound.lower_bound, default=None)


def key_figures(decision: Decision) -> list[KeyFigure]:
    today = percent(decision.baseline_share)
    if not decision.adopted:
        return [*_closest_figures(decision), KeyFigure("Share treated", today, "as today")]
    gain = decision.curve.gain_name
    bound = KeyFigure("Tested bound", "none", "this method tests nothing")
    if decision.lower_bound is not None:
        sure = f"per unit, with {confidence(decision.gamma)}"
        sure += _relative(decision, decision.lower_bound)
        bound = KeyFigure(f"{gain} is at least", signed(decision.lower_bound), sure, tested=True)
    compared = f"per unit, compared with today{_relative(decision, decision.gain)}"
    return [
        KeyFigure(f"Estimated {gain.lower()}", signed(decision.gain), compared),
        bound,
        KeyFigure("Share treated", percent(decision.treated_share), f"today it is {today}"),
    ]


def _relative(decision: Decision, gain: float) -> str:
    if not decision.baseline_outcome:
        return ""
    return f": {amount(100 * gain / abs(decision.baseline_outcome))}% of today’s outcome"


def _closest_figures(decision: Decision) -> list[KeyFigure]:
    closest, least = in_focus(decision), decision.goal.min_gain
    if closest is None or not decision.guaranteed:
        return []
    unit = "per unit" if decision.curve.cap is None else "capped gain per unit"
    who = f"{unit}, if {decision.rule_of(closest).describe(typeset=True)} were treated"
    lack = (
        "a guardrail stopped it"
        if closest.lower_bound > least
        else f"it had to exceed {amount(least)}"
    )
    sure = f"with {confidence(decision.gamma)}; {lack}"
    return [
        KeyFigure("Closest alternative", signed(closest.estimate), who),
        KeyFigure("Its tested bound", signed(closest.lower_bound), sure, tested=True),
    ]


def meaning_of_gain(record: Record, decision: Decision) -> str:
    has_cost, weight = record.settings.get("cost"), record.settings.get("weight")
    text = (
        f"A gain is a {'fall' if decision.goal.lower_is_better else 'rise'} in "
        f"{decision.outcome_name}{', net of the cost of treatment' if has_cost else ''}, averaged "
        "over all units, whether or not their treatment changes."
    )
    if weight:
        text += f" Averages and shares are weighted by {weight}."
    if not decision.adopted:
        return text
    total = f"Over 1,000 units, the estimate comes to {amount(1000 * decision.gain)}"
    if decision.lower_bound is not None:
        total += f" and the bound to {amount(1000 * decision.lower_bound)}"
    return f"{text} {total}."


def meaning_of_confidence(record: Record, decision: Decision) -> str:
    if not decision.guaranteed:
        return "This method takes the best estimate at its word. Do not change a policy on it."
    given = "the experiment is sound"
    if record.settings.get("propensity") == "fit":
        given = "there is no hidden confounder"
    if _lacks_the_guard(record, decision):
        given += " and the outcome is neither rare nor skewed"
    text = (
        f"{confidence(decision.gamma)} means that, if {given}, at most "
        f"{100 * decision.gamma:.3g}% of reviews like this one propose a rule that is no better "
        "than today’s."
    )
    if decision.doubts:
        return f"{text} The doubts above are signs that this does not hold here."
    if decision.adopted:
        return f"{text} Plan on the bound: the best of several estimates tends to be too high."
    return f"{text} Keep does not show that today’s rule is best, only that no other passed."


def _lacks_the_guard(record: Record, decision: Decision) -> bool:
    return METHODS[decision.method].lacks_guard(record.settings.get("guard", True))
