"""The last step: from a safety test to a decision."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from cspi import verdict as reasons
from cspi.design.question import Question
from cspi.inference.evidence import Estimates, Evidence
from cspi.inference.methods import method_of
from cspi.inference.safety import SafetyTest
from cspi.inference.screening import Exclusion
from cspi.inference.selection import Selection
from cspi.results import Bound, Decision, GuardrailBound, LeftOut, Tuning


def best_passing(question: Question, test: SafetyTest, overall: Evidence) -> int | None:
    """Of the cutoffs that passed, the position of the one that all rows rate highest."""
    passed = np.zeros(len(question.grid), dtype=bool)
    passed[test.tested] = test.passed(question)
    return question.grid.best(overall.estimate[0], passed) if passed.any() else None


def final_choice(
    question: Question,
    estimates: Estimates,
    selection: Selection,
    test: SafetyTest,
    warnings: Sequence[str] = (),
) -> Decision:
    forecast, testing, overall = estimates.forecast, estimates.testing, estimates.overall
    guaranteed = method_of(question).guaranteed
    bounds = _bounds(question, test, testing)
    left_out = _left_out(question, forecast.excluded | testing.excluded)
    winner = best_passing(question, test, overall)
    if winner is None:
        cutoff, share = question.grid.baseline, question.baseline_share
        gain = lower_bound = 0.0
        selected = question.grid.cutoffs[selection.chosen].tolist()
        reason = reasons.why_keep(question, selected, list(bounds.values()), left_out, guaranteed)
    else:
        cutoff, share = bounds[winner].cutoff, float(question.treated_share[winner])
        gain, lower_bound = float(overall.estimate[0, winner]), bounds[winner].lower_bound
        reason = reasons.why_adopt(question, bounds[winner], gain, guaranteed)
    return Decision(
        adopted=winner is not None,
        cutoff=cutoff,
        gain=gain,
        lower_bound=lower_bound if guaranteed else None,
        reason=reason,
        baseline=question.grid.baseline,
        gamma=question.gamma,
        method=question.method,
        guaranteed=guaranteed,
        goal=question.goal,
        treated_share=share,
        baseline_share=question.baseline_share,
        tested=tuple(bounds.values()),
        left_out=left_out,
        warnings=(*_caveats(question), *warnings, *reasons.left_out_warnings(left_out)),
        critical_value=test.critical_value,
        score_name=question.score_name,
        outcome_name=question.outcome_name,
        curve=overall.curve(),
        tuning=_tuning(question, estimates, selection),
    )


def _tuning(question: Question, estimates: Estimates, selection: Selection) -> Tuning | None:
    tune = estimates.by_side.get("tune")
    if tune is None:
        return None
    probability = selection.pass_probability
    return Tuning(
        tune=tune.curve(),
        test=estimates.testing.curve(),
        selected=tuple(question.grid.cutoffs[selection.chosen].tolist()),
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
        cutoff = float(question.grid.cutoffs[position])
        bounds[position] = Bound(cutoff, estimate[0], lower[0], passed, guardrails)
    return bounds


def _left_out(question: Question, excluded: Mapping[int, Exclusion]) -> tuple[LeftOut, ...]:
    return tuple(
        LeftOut(cutoff, excluded[position].value)
        for position, cutoff in enumerate(question.grid.cutoffs.tolist())
        if position in excluded and cutoff != question.grid.baseline
    )


def _caveats(question: Question) -> Iterator[str]:
    method = method_of(question)
    if not method.guaranteed:
        yield f"The method {question.method} carries no guarantee. Use it only for comparison."
    elif method.lacks_guard(question.options.guard):
        yield (
            "These bounds have no small-sample guard. With unequal arms and a rare or skewed "
            "outcome, a useless change passes far more often than γ."
        )
    if question.baseline_share > question.goal.max_share + 1e-12:
        yield (
            f"The baseline treats {question.baseline_share:.1%} of units, which is itself over "
            f"the cap of {question.goal.max_share:.1%}."
        )
