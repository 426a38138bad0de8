"""Numbers and cutoffs as a reader of a page would write them."""

import math
from dataclasses import replace

from cspi.policy.cutoffs import cutoff_label
from cspi.results import Decision
from cspi.text import amount


def signed(value: float) -> str:
    return f"+{amount(value)}" if value > 0 else amount(value).replace("-", "−")


def percent(share: float) -> str:
    """Never rounded to "0%" or "100%" when a few units are on the other side."""
    if 1e-9 < share < 0.001:
        return "<0.1%"
    return ">99.9%" if 0.999 < share < 1 - 1e-9 else f"{share:.1%}".replace(".0%", "%")


def treated_by(decision: Decision, cutoff: float) -> str:
    """Say whom a cutoff on the decision's score treats, in words that follow "treat"."""
    return replace(decision.rule, cutoff=cutoff).describe(typeset=True)


def between(decision: Decision, narrow: float, wide: float) -> str:
    """Who is treated by the cutoff `wide` and not by `narrow`."""
    if math.isinf(narrow):
        return treated_by(decision, wide)
    below = decision.goal.treat_below
    beyond = f"{'>' if below else '<'} {cutoff_label(narrow)}"
    if math.isinf(wide):
        return f"those with {decision.score_name} {beyond}"
    return f"{treated_by(decision, wide)} and {beyond}"
