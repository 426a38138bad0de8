"""The top of a report: a review in a manager's words."""

from dataclasses import dataclass

from cspi.inference.methods import METHODS
from cspi.policy.cutoffs import EVERYONE
from cspi.results import Bound, Decision
from cspi.tasks.record.model import Record
from cspi.tasks.report.wording import between, percent, signed, treated_by
from cspi.text import amount, confidence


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


@dataclass(frozen=True)
class Group:
    """Units for whom the decision has the same effect."""

    kind: str
    title: str
    who: str
    share: float


def verdict(record: Record) -> Verdict:
    decision = record.decision
    if decision is None:
        reason = "Nothing was estimated. Mend what is listed below, then review again."
        return Verdict("stop", "No decision", "The data did not pass its checks", reason)
    policy = treated_by(decision, decision.cutoff)
    if not decision.adopted:
        return Verdict(
            "keep", "Keep", f"Keep treating {policy}", decision.grounds or decision.reason
        )
    today = f"Today the policy treats {treated_by(decision, decision.baseline)}."
    if not decision.guaranteed:
        reason = f"{today} The change looks better, but it was not tested, and may well be luck."
        return Verdict("doubtful", "Adopt, without a guarantee", f"Treat {policy}", reason)
    held = ", and every guardrail held" if decision.goal.guardrails else ""
    reason = f"{today} The change passed the safety test{held}."
    if _lacks_the_guard(record, decision):
        reason += " But the test had no small-sample guard, so it may be less sure than it reads."
        return Verdict("doubtful", "Adopt, without the guard", f"Treat {policy}", reason)
    if record.budget and not record.budget.within_budget:
        reason += " But the policy’s error budget is overspent, so it is less sure than it reads."
        return Verdict("doubtful", "Adopt, over the error budget", f"Treat {policy}", reason)
    return Verdict("adopt", "Adopt", f"Treat {policy}", reason)


def in_focus(decision: Decision) -> Bound | None:
    """The cutoff that was adopted, or else the one that came closest."""
    if decision.adopted:
        return next(bound for bound in decision.tested if bound.cutoff == decision.cutoff)
    return max(decision.tested, key=lambda bound: bound.lower_bound, default=None)


def key_figures(decision: Decision) -> list[KeyFigure]:
    today = percent(decision.baseline_share)
    if not decision.adopted:
        return [*_closest_figures(decision), KeyFigure("Share treated", today, "as today")]
    bound = KeyFigure("Tested bound", "none", "this method tests nothing")
    if decision.lower_bound is not None:
        sure = f"per unit, with {confidence(decision.gamma)}"
        bound = KeyFigure("Gain is at least", signed(decision.lower_bound), sure, tested=True)
    return [
        KeyFigure("Estimated gain", signed(decision.gain), "per unit, compared with today"),
        bound,
        KeyFigure("Share treated", percent(decision.treated_share), f"today it is {today}"),
    ]


def _closest_figures(decision: Decision) -> list[KeyFigure]:
    closest, least = in_focus(decision), decision.goal.min_gain
    if closest is None or not decision.guaranteed:
        return []
    who = f"per unit, if {treated_by(decision, closest.cutoff)} were treated"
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
        "over all units (the rows of the data), whether or not their treatment changes."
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
        f"{100 * decision.gamma:.3g}% of reviews like this one propose a cutoff that is no better "
        "than today’s."
    )
    if decision.adopted:
        return f"{text} Plan on the bound: the best of several estimates tends to be too high."
    return f"{text} Keep does not show that today’s cutoff is best, only that no other passed."


def groups(decision: Decision) -> list[Group]:
    """Who is treated before and after, in the order in which a cutoff reaches them."""
    (few, narrow), (many, wide) = sorted(
        [(decision.baseline_share, decision.baseline), (decision.treated_share, decision.cutoff)]
    )
    kind, title = ("gain", "Gain") if wide == decision.cutoff else ("lose", "Lose")
    every = [
        Group("stay", "Stay treated", treated_by(decision, narrow), few),
        Group(kind, f"{title} treatment", between(decision, narrow, wide), many - few),
        Group("rest", "Stay untreated", between(decision, wide, EVERYONE), 1 - many),
    ]
    return [group for group in every if group.share > 1e-9]


def _lacks_the_guard(record: Record, decision: Decision) -> bool:
    return METHODS[decision.method].lacks_guard(record.settings.get("guard", True))
