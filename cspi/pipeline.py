"""Algorithm 5: split, fit, sum, select, test and choose.

The library, both backends of the flow, the study and the planner all decide through this file.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from cspi.arrays import Floats
from cspi.design.question import Problem, Question
from cspi.design.split import SideName, Split, draw_split
from cspi.estimation.learning import with_learnt_score
from cspi.estimation.nuisance.fitting import Nuisance, Progress, find_learner, fit_sides
from cspi.estimation.pseudo_outcomes import pseudo_outcomes
from cspi.estimation.summing import sum_level, sum_rows, sum_unadjusted
from cspi.estimation.sums import Sums
from cspi.inference.choice import Choice, best_passing, safety_test, select
from cspi.inference.evidence import Estimates
from cspi.inference.methods import method_of
from cspi.results import Decision
from cspi.settings import Settings
from cspi.threads import side_by_side
from cspi.verdict.decision import decision_of

# Wraps a named step before it is called. The flow makes each a Prefect task.
AsStep = Callable[[str], Callable[[Callable[..., Any]], Callable[..., Any]]]


def _directly(name: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return lambda step: step


def estimate(problem: Problem, learner: object) -> Estimates:
    """Go from the rows to every rule's estimate and their covariance, on each side."""
    return sum_sides(problem, fit_nuisances(problem, split_rows(problem), learner), learner)


def choose(question: Question, estimates: Estimates, step: AsStep = _directly) -> Choice:
    """Select on the tune side, test on the test side, and choose by all rows."""
    selection = step("select cutoffs")(select)(question, estimates.forecast)
    test = step("safety test")(safety_test)(question, estimates.testing, selection)
    winner = step("final choice")(best_passing)(question, estimates.overall, test)
    return Choice(selection, test, winner)


def decide(
    estimates: Estimates,
    warnings: Sequence[str] = (),
    doubts: Sequence[str] = (),
    step: AsStep = _directly,
) -> Decision:
    """Choose, and give the choice with its grounds."""
    question = estimates.overall.question
    return decision_of(question, estimates, choose(question, estimates, step), warnings, doubts)


def splits(question: Question) -> bool:
    """Whether the rows are parted into a tune side and a test side."""
    return method_of(question).splits or question.learns_score


def split_rows(problem: Problem) -> Split:
    return draw_split(problem, tune_and_test=splits(problem.question))


def fit_nuisances(
    problem: Problem, split: Split, learner: object, progress: Progress | None = None
) -> dict[SideName, Nuisance]:
    in_split = method_of(problem.question).uses_outcome_models
    return fit_sides(
        problem, split, find_learner(learner), outcome_models_in_split=in_split, progress=progress
    )


def sum_side(
    problem: Problem,
    name: SideName,
    nuisance: Nuisance,
    usual: Floats | None = None,
    stratum_totals: Floats | None = None,
) -> Sums:
    """Sum one side's rows, as the question's method needs them.

    A part of a side must be given the last two arguments, which describe the whole side.
    """
    question, method = problem.question, method_of(problem.question)
    only_described = method.splits and name == "all"
    rows = pseudo_outcomes(
        problem,
        nuisance,
        use_outcome_models=method.uses_outcome_models or only_described,
        stratum_totals=stratum_totals,
    )
    guard = method.guarded and question.options.guard and not only_described
    sums = sum_rows(question.candidates, rows, guard=guard, usual=usual)
    if name != sides_to_sum(question)[-1]:
        return sums
    ruled_out = [nuisance.side.take(marked) for marked in problem.assignment.ruled_out]
    unadjusted = sum_unadjusted(problem, nuisance.side, rows) if question.fits_propensity else None
    return replace(sums, level=sum_level(rows, ruled_out), unadjusted=unadjusted)


def sides_to_sum(question: Question) -> tuple[SideName, ...]:
    """The last is the side that the reported figures come from."""
    if method_of(question).splits:
        return ("tune", "test") if question.learns_score else ("tune", "test", "all")
    return ("test",) if question.learns_score else ("all",)


def sum_sides(
    problem: Problem, nuisances: Mapping[SideName, Nuisance], learner: object = Settings.learner
) -> Estimates:
    """Sum each side's rows, after learning a score if the question asks for one."""
    if problem.question.learns_score:
        problem = with_learnt_score(problem, nuisances["tune"], nuisances["test"].side, learner)
    names, rows = sides_to_sum(problem.question), len(problem.experiment)
    sums = side_by_side(lambda name: sum_side(problem, name, nuisances[name]), names, rows)
    return Estimates.from_sums(problem.question, dict(zip(names, sums, strict=True)))
