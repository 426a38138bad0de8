"""From the positions and arrays of a choice to a `Decision`."""

from collections.abc import Sequence

from cspi.design.question import Question
from cspi.inference.choice import Choice
from cspi.inference.evidence import Estimates, Evidence
from cspi.inference.methods import method_of
from cspi.inference.safety import SafetyTest
from cspi.inference.selection import Selection
from cspi.results import Bound, Decision, GuardrailBound, LeftOut, Tuning
from cspi.verdict import reasons


def decision_of(
    question: Question, estimates: Estimates, choice: Choice, warnings: Sequence[str]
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
            LeftOut(rules[at].cutoff, reasons.WHY_LEFT_OUT[why]) for at, why in excluded.items()
        ),
        warnings=(*reasons.caveats(question), *warnings, *reasons.left_out(question, excluded)),
        critical_value=choice.test.critical_value,
        score_name=rule.score,
        outcome_name=question.outcome_name,
        curve=estimates.overall.curve(),
        tuning=_tuning(question, estimates, choice.selection),
    )


def _tuning(question: Question, estimates: Estimates, selection: Selection) -> Tuning | None:
    tune = estimates.by_side.get("tune")
    if tune is None:
        return None
    probability = selection.pass_probability
    return Tuning(
        tune=tune.curve(),
        test=estimates.testing.curve(),
        selected=tuple(question.candidates.cutoffs[selection.chosen].tolist()),
        pass_probability=None if probability is None else probability[tune.has_overlap],
        trace=selection.trace,
    )


def _bounds(question: Question, test: SafetyTest, testing: Evidence) -> dict[int, Bound]:
    bounds = {}
    for column, passed in enumerate(test.passed(question).tolist()):
        position = int(test.tested[column])
        estimate, lower = (
            testing.estimate[:, position].tolist(),
            test.lower_bounds[:, column].tolist(),
        )
        guardrails = tuple(
            GuardrailBound(rail.name, estimate[metric], lower[metric], rail.margin)
            for metric, rail in enumerate(question.goal.guardrails, start=1)
        )
        cutoff = float(question.candidates.cutoffs[position])
        bounds[position] = Bound(cutoff, estimate[0], lower[0], passed, guardrails)
    return bounds
