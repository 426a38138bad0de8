"""Who gains, loses or changes treatment."""

import math
from dataclasses import dataclass, replace

import numpy as np

from cspi.arrays import Floats
from cspi.policy.cutoffs import EVERYONE
from cspi.results import Decision
from cspi.text import listing, percent, quote

_TITLES = {
    "stay": "Stay treated",
    "gain": "Gain treatment",
    "change": "Change treatment",
    "lose": "Lose treatment",
    "rest": "Stay untreated",
}
_BY_WHICH_RULE = {
    "stay": "treated by both rules",
    "gain": "treated by the new rule only",
    "lose": "treated by today’s rule only",
    "rest": "treated by neither rule",
}
_NO_ONE = 1e-9


@dataclass(frozen=True)
class Group:
    """Units for whom the decision has the same effect."""

    kind: str
    who: str
    share: float

    @property
    def title(self) -> str:
        return _TITLES[self.kind]


def groups(decision: Decision) -> list[Group]:
    old, new = decision.baseline_rule, decision.rule
    on_one_score = old.ranks_like(new) or math.isinf(old.cutoff)
    if decision.transitions is None or (on_one_score and not new.among_several):
        every = _along_the_score(decision)
    else:
        every = _between_arms(decision, decision.transitions)
    return [group for group in every if group.share > _NO_ONE]


def _along_the_score(decision: Decision) -> list[Group]:
    """Who is treated before and after, in the order in which a cutoff reaches them."""
    (few, narrow), (many, wide) = sorted(
        [(decision.baseline_share, decision.baseline), (decision.treated_share, decision.cutoff)]
    )
    kind = "gain" if wide == decision.cutoff else "lose"
    return [
        Group("stay", _treated_by(decision, narrow), few),
        Group(kind, _between(decision, narrow, wide), many - few),
        Group("rest", _between(decision, wide, EVERYONE), 1 - many),
    ]


def _between_arms(decision: Decision, shares: Floats) -> list[Group]:
    moves: dict[str, dict[str, float]] = {kind: {} for kind in _TITLES}
    for old, new in np.argwhere(shares > _NO_ONE).tolist():
        if old == new:
            kind = "stay" if old else "rest"
        else:
            kind = "change" if old and new else "gain" if new else "lose"
        before, after = quote(decision.labels[old]), quote(decision.labels[new])
        move = f"keep {before}" if old == new else f"go from {before} to {after}"
        moves[kind][move] = float(shares[old, new])

    def who(kind: str, parts: dict[str, float]) -> str:
        if not decision.rule.among_several:
            return _BY_WHICH_RULE[kind]
        ranked = sorted(parts, key=parts.__getitem__, reverse=True)
        return listing([f"{percent(parts[m])} {m}" for m in ranked]) if ranked[1:] else ranked[0]

    return [Group(kind, who(kind, own), sum(own.values())) for kind, own in moves.items() if own]


def _treated_by(decision: Decision, cutoff: float) -> str:
    """Say whom a cutoff on the decision's score treats, in words that follow "treat"."""
    return replace(decision.rule, cutoff=cutoff).describe(typeset=True)


def _between(decision: Decision, narrow: float, wide: float) -> str:
    """Who is treated by the cutoff `wide` and not by `narrow`."""
    if math.isinf(narrow):
        return _treated_by(decision, wide)
    below = decision.rule.treat_below
    beyond = f"{'>' if below else '<'} {replace(decision.rule, cutoff=narrow).cutoff_text}"
    if math.isinf(wide):
        return f"those with {decision.score_name} {beyond}"
    return f"{_treated_by(decision, wide)} and {beyond}"
