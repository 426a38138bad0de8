"""A decision's grounds, in plain sentences. Mappings are by position in the candidates."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from cspi.design.question import Question
from cspi.inference.guard import LEAST_CLUSTERS_PER_ARM, LEAST_EVENTS, LEAST_ROWS_PER_ARM
from cspi.inference.methods import method_of
from cspi.inference.screening import Exclusion
from cspi.results import Bound
from cspi.text import amount, confidence

# Each follows "left out because it".
WHY_LEFT_OUT = {
    Exclusion.MOVES_NO_ROW: "moves no row",
    Exclusion.NO_OVERLAP: "moves rows that had no real chance of the other arm (no overlap)",
    Exclusion.OVER_MAX_SHARE: "treats a larger share than max_share allows",
    Exclusion.ONE_ARM: "moves rows of one arm only",
    Exclusion.FEW_ROWS: f"moves fewer than {LEAST_ROWS_PER_ARM} rows of an arm",
    Exclusion.FEW_CLUSTERS: f"moves rows of fewer than {LEAST_CLUSTERS_PER_ARM} clusters of an arm",
    Exclusion.FEW_EVENTS: f"moves fewer than {LEAST_EVENTS} events of the outcome",
    Exclusion.FEW_GUARDRAIL_EVENTS: f"moves fewer than {LEAST_EVENTS} events of a guardrail",
    Exclusion.NO_VARIANCE: "shows no variation to estimate an error from",
}
_CUTOFFS_NAMED = 5


def why_adopt(question: Question, winner: Bound, gain: float) -> str:
    direction = "fall" if question.goal.lower_is_better else "rise"
    estimate = (
        f"The estimated gain, a {direction} in {question.outcome_name}"
        f"{' net of cost' if question.has_cost else ''}, is {amount(gain)} per unit"
    )
    if not method_of(question).guaranteed:
        return f"{estimate}. It was not tested, and may well be luck."
    held = " Every guardrail is within its margin." if winner.guardrails else ""
    sure = confidence(question.gamma)
    return f"{estimate}, and at least {amount(winner.lower_bound)} with {sure}.{held}"


def why_keep(
    question: Question,
    selected: Sequence[int],
    tested: Mapping[int, Bound],
    excluded: Mapping[int, Exclusion],
) -> str:
    rules = question.candidates.rules
    if selected and not tested:
        return (
            f"The tune rows favoured treating {rules[selected[0]]}, which could not be tested "
            f"because, in the test rows, it {WHY_LEFT_OUT[excluded[selected[0]]]}."
        )
    if not tested:
        if not excluded:
            return "No cutoff other than the baseline was proposed."
        why, _ = Counter(excluded.values()).most_common(1)[0]
        return f"No cutoff could be tested, most often because it {WHY_LEFT_OUT[why]}."
    if not method_of(question).guaranteed:
        return "No cutoff's estimates meet the goal. They were not tested."
    at, closest = max(tested.items(), key=lambda item: item[1].lower_bound)
    least, unit = question.goal.min_gain, "per unit"
    if question.cap is not None:
        unit += f" in {question.outcome_name}"
    if closest.lower_bound > least:
        broken = next(rail for rail in closest.guardrails if rail.lower_bound <= -rail.margin)
        return (
            f"Although treating {rules[at]} gains at least {amount(closest.lower_bound)} {unit}, "
            f"the guardrail {broken.name!r} may worsen by {amount(-broken.lower_bound)}, and its "
            f"margin is {amount(broken.margin)}."
        )
    target = f"gain more than {amount(least)}" if least else "do better"
    return (
        f"No cutoff was shown to {target} with {confidence(question.gamma)}. The closest was "
        f"treating {rules[at]}: the test put its gain at {amount(closest.estimate)} {unit}, but "
        f"it could be as low as {amount(closest.lower_bound)}."
    )


def left_out(question: Question, excluded: Mapping[int, Exclusion]) -> Iterator[str]:
    """Warn once for each reason, apart from those that the user asked for or can ignore."""
    labels: dict[Exclusion, list[str]] = {}
    for at, why in excluded.items():
        if why not in (Exclusion.MOVES_NO_ROW, Exclusion.OVER_MAX_SHARE):
            rule = question.candidates.rules[at]
            labels.setdefault(why, []).append(
                rule.cutoff_text if question.is_plain else rule.describe(brief=True)
            )
    for why, names in labels.items():
        shown = names if len(names) <= _CUTOFFS_NAMED else [*names[:2], "...", names[-1]]
        yield (
            f"The cutoff {names[0]} was left out because it {WHY_LEFT_OUT[why]}."
            if len(names) == 1
            else f"{len(names)} cutoffs ({', '.join(shown)}) were left out because each "
            f"{WHY_LEFT_OUT[why]}."
        )


def caveats(question: Question) -> Iterator[str]:
    method = method_of(question)
    if not method.guaranteed:
        yield f"The method {question.method} carries no guarantee. Use it only for comparison."
    elif method.lacks_guard(question.options.guard):
        yield (
            "These bounds have no small-sample guard. With unequal arms and a rare or skewed "
            "outcome, a useless change passes far more often than γ."
        )
    if question.is_over_max_share(question.baseline_share):
        yield (
            f"The baseline treats {question.baseline_share:.1%} of units, which is itself over "
            f"the max_share of {question.goal.max_share:.1%}."
        )
