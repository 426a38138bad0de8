"""Whether an adoption from observational data rests on the models being nearly perfect.

With a fitted propensity, the estimate keeps the confounding that both models miss, even if every
confounder is among the covariates. More rows shrink the standard error much faster than that bias.
No data can show how much was missed, so it is set against what the models did take out.
"""

from collections.abc import Iterator

from cspi.inference.choice import Choice
from cspi.inference.evidence import Evidence
from cspi.text import amount, quote

# A bound must survive a leftover of this share of what was taken out. See docs/study.md.
_LEFTOVER = 0.25


def leftover_confounding(overall: Evidence, choice: Choice) -> Iterator[str]:
    """Give a doubt for each metric whose bound such a leftover would break."""
    question, sums, winner = overall.question, overall.sums, choice.winner
    if winner is None or sums.unadjusted is None:
        return
    bounds = choice.test.lower_bounds[:, choice.test.tested.tolist().index(winner)]
    unadjusted = sums.unadjusted.gain(sums.gains.weight)[:, winner]
    for metric, name in enumerate(question.metric_names):
        estimate, se = overall.estimate[metric, winner], overall.se[metric, winner]
        room, taken_out = bounds[metric] - question.floors[metric, 0], unadjusted[metric] - estimate
        # Chance alone can part the two estimates by a few standard errors.
        if _LEFTOVER * taken_out > max(room, se):
            yield (
                f"Confounding may explain this result. Adjusting took the gain in {quote(name)} "
                f"from {amount(unadjusted[metric])} to {amount(estimate)}, and its bound fails if "
                f"a further {max(room / taken_out, 0.01):.0%} of that step was missed. Fitted "
                "models often miss more. Give the logged propensity if there is one, or confirm "
                "the rule on randomised rows."
            )
