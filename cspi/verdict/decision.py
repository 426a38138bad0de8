"""From the positions and arrays of a choice to a `Decision`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cspi.design.question import Question
from cspi.inference.choice import Choice
from cspi.inference.evidence import Estimates, Evidence
from cspi.inference.methods import method_of
from cspi.inference.safety import SafetyTest
from cspi.inference.selection import Selection
from cspi.policy.candidates import Family
from cspi.policy.menu import Menu
from cspi.results import Bound, Decision, GuardrailBound, LeftOut, Step, Tuning
from cspi.verdict import reasons
from cspi.verdict.confounding import leftover_confounding


def decision_of(
    question: Question,
    estimates: Estimates,
    choice: Choice,
    warnings: Sequence[str],
    doubts: Sequence[str],
) -> Decision:
    rules, baseline = question.candidates.rules, question.candidates.baseline_rule
    guaranteed, winner = method_of(question).guaranteed, choice.winner
    bounds = _bounds(question, choice.test, estimates.testing)
    excluded = estimates.forecast.excluded | estimates.testing.excluded
    excluded = {at: excluded[at] for at in sorted(excluded) if rules[at].key != baseline.key}
    if winner is None:
        rule, share, gain, lower_bound = baseline, question.baseline_share, 0.0, 0.0
        grounds = reasons.why_keep(question, choice.selection.chosen.tolist(), bounds, excluded)
        reason = f"Keep treating {baseline}. {grounds}"
    else:
        rule, share = rules[winner], float(question.treated_share[winner])
        gain, lower_bound = float(estimates.overall.estimate[0, winner]), bounds[winner].lower_bound
        grounds = reasons.why_adopt(question, bounds[winner], gain)
        reason = f"Treat {rule} in place of {baseline}. {grounds}"
    family = _family_in_focus(question, winner, bounds)
    return Decision(
        adopted=winner is not None,
        cutoff=rule.cutoff,
        gain=gain,
        lower_bound=lower_bound if guaranteed else None,
        reason=reason,
        grounds=grounds,
        baseline=baseline.cutoff,
        gamma=question.gamma,
        method=question.method,
        guaranteed=guaranteed,
        goal=question.goal,
        treated_share=share,
        baseline_share=question.baseline_share,
        tested=tuple(bounds.values()),
        left_out=tuple(
            LeftOut(rules[at].cutoff, reasons.WHY_LEFT_OUT[why], *_whose(question, at))
            for at, why in excluded.items()
        ),
        warnings=(*reasons.caveats(question), *warnings, *reasons.left_out(question, excluded)),
        critical_value=choice.test.critical_value,
        score_name=rule.score,
        outcome_name=question.outcome_name,
        curve=estimates.overall.curve(family=family),
        tuning=_tuning(question, estimates, choice.selection, family),
        doubts=(*doubts, *leftover_confounding(estimates.overall, choice)),
        arm=rule.arm,
        labels=question.labels,
        scales=question.scales,
        baseline_arm=baseline.arm,
        baseline_outcome=level.mean() if (level := estimates.overall.sums.level) else None,
        **_beyond_one_grid(question, estimates, winner),
    )


def _whose(question: Question, position: int) -> tuple[Any, Any]:
    """A candidate's score and arm, where its cutoff alone does not tell it from the others."""
    rule = question.candidates.rules[position]
    return (None, None) if question.is_plain else (rule.score, rule.arm)


def _family_in_focus(question: Question, winner: int | None, bounds: Mapping[int, Bound]) -> Family:
    closest = max(bounds, key=lambda at: bounds[at].lower_bound, default=0)
    at, families = closest if winner is None else winner, question.candidates.families
    return next((family for family in families if at in family.positions), families[0])


def _beyond_one_grid(
    question: Question, estimates: Estimates, winner: int | None
) -> dict[str, Any]:
    if not isinstance(menu := question.candidates, Menu):
        return {}
    rules = [*(ranking.rule for ranking in menu.rankings), menu.baseline_rule]
    return {
        "baseline_score": menu.baseline_rule.score,
        "curves": tuple(estimates.overall.curve(family=family) for family in menu.families),
        "transitions": menu.transitions(question.weight_by_bin, winner),
        "learnt": tuple(rule.learnt for rule in rules if rule.learnt),
        "importance": question.importance,
    }


def _tuning(
    question: Question, estimates: Estimates, selection: Selection, family: Family
) -> Tuning | None:
    if (tune := estimates.by_side.get("tune")) is None:
        return None
    probability, rules = selection.pass_probability, question.candidates.rules
    shown = family.positions[tune.has_overlap[family.positions]]
    selected = selection.chosen[np.isin(selection.chosen, family.positions)]
    return Tuning(
        tune=tune.curve(family=family),
        test=estimates.testing.curve(family=family),
        selected=tuple(question.candidates.cutoffs[selected].tolist()),
        pass_probability=None if probability is None else probability[shown],
        trace=tuple(
            Step(rules[at].cutoff, correlation, z, slack, added, *_whose(question, at))
            for at, correlation, z, slack, added in selection.trace
        ),
    )


def _bounds(question: Question, test: SafetyTest, testing: Evidence) -> dict[int, Bound]:
    bounds = {}
    for column, passed in enumerate(test.passed(question).tolist()):
        position = int(test.tested[column])
        estimate = testing.estimate[:, position].tolist()
        lower = test.lower_bounds[:, column].tolist()
        guardrails = tuple(
            GuardrailBound(rail.name, estimate[metric], lower[metric], rail.margin)
            for metric, rail in enumerate(question.goal.guardrails, start=1)
        )
        cutoff = float(question.candidates.cutoffs[position])
        bounds[position] = Bound(
            cutoff, estimate[0], lower[0], passed, guardrails, *_whose(question, position)
        )
    return bounds
