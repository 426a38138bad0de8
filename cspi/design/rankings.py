"""Which rules a review chooses from, and which is today's."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cspi.arrays import Floats
from cspi.data.origin import Origin
from cspi.errors import InputError
from cspi.policy.candidates import Candidates
from cspi.policy.cutoffs import DATES, EVERYONE, NO_ONE, placed
from cspi.policy.grid import Grid
from cspi.policy.learnt import LearntScore
from cspi.policy.menu import Menu, Ranking
from cspi.policy.rule import Rule
from cspi.policy.scales import to_the_millisecond
from cspi.settings import Settings
from cspi.text import Label, fold, label_key, listing, quote

# Gives the default cutoffs of each of the named scores.
Quantiles = Callable[[Sequence[str]], Sequence[Floats]]


def candidates_for(
    settings: Settings, origin: Origin, scores: Sequence[str], quantiles: Quantiles
) -> Candidates:
    """List the rules on the given scores. Named cutoffs are the first score's alone."""
    baseline, below = baseline_of(settings, origin, scores), settings.goal.treat_below
    scales, cutoffs = origin.scales, []
    if scores and settings.cutoffs:
        named = [placed(cutoff, scales.get(scores[0]), "A cutoff") for cutoff in settings.cutoffs]
        cutoffs.append(np.array(named, dtype=float))
    others = scores[len(cutoffs) :]
    for name, usual in zip(others, quantiles(others), strict=True):
        cutoffs.append(to_the_millisecond(usual) if scales.get(name) == DATES else usual)
    if len(scores) == 1 and not (baseline.among_several or baseline.learnt or settings.learn_score):
        return Grid(cutoffs[0], baseline.cutoff, below, scores[0], origin.labels, baseline.scale)
    blank = Rule(score="", cutoff=NO_ONE, treat_below=below, labels=origin.labels)
    rankings = [
        Ranking(replace(blank, score=name, scale=scales.get(name)), own)
        for name, own in zip(scores or [""], cutoffs or [np.array([EVERYONE, NO_ONE])], strict=True)
    ]
    return Menu(baseline, rankings)


def learnt_ranking(learnt: LearntScore, labels: tuple[Label, ...], cutoffs: Floats) -> Ranking:
    arm = labels[1] if len(labels) == 2 else None
    rule = Rule(score=learnt.name, cutoff=NO_ONE, arm=arm, labels=labels, learnt=learnt)
    return Ranking(rule, cutoffs)


def baseline_of(settings: Settings, origin: Origin, scores: Sequence[str]) -> Rule:
    """Today's rule, in the experiment's own names for its scores and arms."""
    rule = settings.baseline_rule or Rule(
        score=origin.name("score"),
        cutoff=settings.baseline,
        arm=settings.baseline_arm,
        treat_below=settings.goal.treat_below,
    )
    rule, treated = replace(rule, labels=origin.labels), origin.labels[1:]
    if problems := [problem for broken, problem in _requirements(settings, rule, scores) if broken]:
        raise InputError(*problems)
    if rule.learnt:
        return replace(rule, arm=None if rule.among_several else treated[0])
    name = {fold(name): name for name in scores}.get(fold(rule.score), origin.name("score"))
    arm = None if rule.cutoff == NO_ONE else treated[rule.number_of(rule.arm) - 1]
    scale, below = origin.scales.get(name), settings.goal.treat_below
    if scale and rule.scale and rule.needs_its_score and not scale.orders_like(rule.scale):
        raise InputError(
            f"The baseline has the levels of {quote(name)} in another order than the data."
        )
    cutoff = placed(rule.cutoff, scale, "baseline")
    return replace(rule, score=name, cutoff=cutoff, arm=arm, treat_below=below, scale=scale)


def _requirements(settings: Settings, rule: Rule, scores: Sequence[str]) -> list[tuple[bool, str]]:
    arms = listing([quote(label) for label in rule.labels[1:]])
    on_a_column = not math.isinf(rule.cutoff) and not rule.learnt
    named = settings.baseline_arm
    return [
        (
            not scores and not settings.learn_score,
            "There is no score. Name one, or set learn_score to learn one from the covariates.",
        ),
        (
            not scores and settings.cutoffs is not None,
            "cutoffs are on the score, and there is none. A learnt score gets its own quantiles.",
        ),
        (
            on_a_column and fold(rule.score) not in map(fold, scores),
            f"The baseline is a cutoff on {quote(rule.score)}, which the experiment lacks."
            if rule.score
            else "With no score, the baseline must be none or all.",
        ),
        (
            on_a_column and rule.treat_below != settings.goal.treat_below,
            f"The baseline treats {rule.ranking}, and the goal's treat_below says otherwise.",
        ),
        (
            rule.among_several and rule.cutoff != NO_ONE and rule.arm is None and not rule.learnt,
            f"Say with baseline_arm which arm today's cutoff gives: one of {arms}.",
        ),
        (
            named is not None and label_key(named) not in map(label_key, rule.labels[1:]),
            f"baseline_arm is {quote(named)}, but it must be a treated arm: {arms}.",
        ),
        (
            bool(rule.learnt and len(rule.learnt.arms) > 1 and not rule.among_several),
            "The baseline gives several arms, so treated must name each of them.",
        ),
    ]
