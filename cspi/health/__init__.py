"""Signs that an experiment is broken, found before anything is fitted."""

import math
from dataclasses import replace

from cspi.design.question import Problem
from cspi.health import assignment, concentration, copies, exact, leaks, shares, views
from cspi.health.finding import Finding, messages, warnings_or_stop
from cspi.health.sample import draw_sample, usable_rows

__all__ = ["SAMPLE_ROWS", "Finding", "compare_arms", "examine", "messages", "warnings_or_stop"]

# A difference too small to show in this many rows is too small to matter.
SAMPLE_ROWS = 200_000


def examine(problem: Problem) -> tuple[Finding, ...]:
    """Run every check that applies to an experiment in memory. The seed plays no part."""
    ids = [] if problem.experiment.origin.unit_ids is None else exact.gather(problem, by_unit=True)
    arms = range(1, len(problem.question.labels))
    by_arm = [
        _examine_two_arms(views.against_control(problem, arm), ids, len(arms)) for arm in arms
    ]
    return tuple(views.over_arms(problem.question, by_arm))


def _examine_two_arms(problem: Problem, ids: list[exact.ExactCheck], arms: int) -> list[Finding]:
    experiment, usable = problem.experiment, usable_rows(problem)
    facts = exact.gather(problem) + ids
    whole = exact.Context(problem.question, problem.assignment.gaps, experiment.origin)
    findings = exact.judge(facts, whole)

    if (without_id := copies.without_id(experiment, usable)).any():
        rows = copies.draw(experiment, without_id, SAMPLE_ROWS)
        findings += copies.check(experiment, rows, whole=len(rows) == without_id.sum())
    if exact.comparable_rows(facts):
        findings += [*compare_arms(problem, arms=arms), *concentration.check(experiment, usable)]
    return findings


def compare_arms(problem: Problem, larger: Problem | None = None, arms: int = 1) -> list[Finding]:
    """Run the checks that compare the arms, on a sample of the usable rows.

    If `problem` is itself a sample, a `larger` one may be given for the sample ratio. `arms` is
    how many treated arms are examined in all.
    """
    sample = replace(draw_sample(problem, SAMPLE_ROWS), allowance=math.log(arms))
    wider = sample if larger is None else draw_sample(larger, SAMPLE_ROWS)
    ratio = assignment.sample_ratio(larger or problem, wider)
    findings = [
        ratio,
        *assignment.balance(sample, propensity_is_wrong=bool(ratio and ratio.status == "stop")),
        *shares.check(sample),
        leaks.outcome_given_away(sample),
        leaks.in_sample_predictions(sample),
        leaks.cost_of_treated_only(sample),
    ]
    return list(filter(None, findings))
