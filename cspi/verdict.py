"""A decision's grounds, in plain sentences."""

from collections import Counter
from collections.abc import Sequence

from cspi.design.question import Question
from cspi.inference.screening import Exclusion
from cspi.policy.cutoffs import cutoff_label
from cspi.results import Bound, LeftOut
from cspi.text import amount, confidence

_CUTOFFS_NAMED = 5


def why_adopt(question: Question, winner: Bound, gain: float, guaranteed: bool) -> str:
    direction = "fall" if question.goal.lower_is_better else "rise"
    change = (
        f"Treat {question.describe(winner.cutoff)} in place of "
        f"{question.describe(question.grid.baseline)}. The estimated gain, a {direction} in "
        f"{question.outcome_name}{' net of cost' if question.has_cost else ''}, is "
        f"{amount(gain)} per unit"
    )
    if not guaranteed:
        return f"{change}. It was not tested, and may well be luck."
    held = " Every guardrail is within its margin." if winner.guardrails else ""
    return (
        f"{change}, and at least {amount(winner.lower_bound)} with "
        f"{confidence(question.gamma)}.{held}"
    )


def why_keep(
    question: Question,
    selected: Sequence[float],
    tested: Sequence[Bound],
    left_out: Sequence[LeftOut],
    guaranteed: bool,
) -> str:
    keep = f"Keep treating {question.describe(question.grid.baseline)}."
    if selected and not tested:
        reason = next(item.reason for item in left_out if item.cutoff == selected[0])
        return (
            f"{keep} The tune rows favoured treating {question.describe(selected[0])}, which "
            f"could not be tested because, in the test rows, it {reason}."
        )
    if not tested:
        if not left_out:
            return f"{keep} No cutoff other than the baseline was proposed."
        reason, _ = Counter(item.reason for item in left_out).most_common(1)[0]
        return f"{keep} No cutoff could be tested, most often because it {reason}."

    closest = max(tested, key=lambda bound: bound.lower_bound)
    treating = f"treating {question.describe(closest.cutoff)}"
    least = question.goal.min_gain
    if not guaranteed:
        return f"{keep} No cutoff's estimates meet the goal. They were not tested."
    if closest.lower_bound > least:
        broken = next(rail for rail in closest.guardrails if rail.lower_bound <= -rail.margin)
        return (
            f"{keep} Although {treating} gains at least {amount(closest.lower_bound)} per unit, "
            f"the guardrail {broken.name!r} may worsen by {amount(-broken.lower_bound)}, and its "
            f"margin is {amount(broken.margin)}."
        )
    target = f"gain more than {amount(least)}" if least else "do better"
    return (
        f"{keep} No cutoff was shown to {target} with {confidence(question.gamma)}. The closest "
        f"was {treating}: the test put its gain at {amount(closest.estimate)} per unit, but it "
        f"could be as low as {amount(closest.lower_bound)}."
    )


def left_out_warnings(left_out: Sequence[LeftOut]) -> list[str]:
    """One warning for each reason, apart from those that the user asked for or can ignore."""
    labels: dict[str, list[str]] = {}
    for item in left_out:
        if item.reason not in (Exclusion.MOVES_NO_ROW, Exclusion.OVER_CAP):
            labels.setdefault(item.reason, []).append(cutoff_label(item.cutoff))
    return [
        f"The cutoff {names[0]} was left out because it {reason}."
        if len(names) == 1
        else f"{len(names)} cutoffs ({_some(names)}) were left out because each {reason}."
        for reason, names in labels.items()
    ]


def _some(names: Sequence[str]) -> str:
    if len(names) <= _CUTOFFS_NAMED:
        return ", ".join(names)
    return f"{names[0]}, {names[1]}, ..., {names[-1]}"
