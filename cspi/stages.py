"""The stages of a review. `cspi.improve` and the Prefect flow both compose exactly these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cspi.choice import decide
from cspi.evidence import Evidence
from cspi.methods import method_of
from cspi.nuisance.fitting import Nuisance, Progress, fit_sides
from cspi.nuisance.learners import find_learner
from cspi.question import Problem, Question
from cspi.results import Decision
from cspi.safety import SafetyTest
from cspi.scores import score_rows
from cspi.selection import Selection
from cspi.split import SideName, Split, draw_split
from cspi.sums import Sums, sum_scores


@dataclass(frozen=True, eq=False)
class Estimates:
    """The evidence of each side. For a method that does not split, all three are the same.

    Attributes:
        forecast: What selection sees: the tune side's estimates at the test side's size.
        testing: What the safety test sees.
        overall: All rows, for the final choice and the reported curve.
    """

    by_side: Mapping[SideName, Evidence]
    forecast: Evidence
    testing: Evidence
    overall: Evidence

    @classmethod
    def from_sums(cls, question: Question, sums: Mapping[SideName, Sums]) -> "Estimates":
        sides = {name: Evidence(question, side_sums) for name, side_sums in sums.items()}
        if "tune" not in sides:
            return cls(sides, sides["all"], sides["all"], sides["all"])
        forecast = sides["tune"].at_size(sums["test"].support.units)
        return cls(sides, forecast, sides["test"], sides["all"])


def split_rows(problem: Problem) -> Split:
    question = problem.question
    splits = method_of(question).splits
    return draw_split(problem.experiment, question.options, question.seed, tune_and_test=splits)


def fit_nuisances(
    problem: Problem, split: Split, learner: object, progress: Progress | None = None
) -> dict[SideName, Nuisance]:
    in_split = method_of(problem.question).uses_outcome_models
    return fit_sides(
        problem, split, find_learner(learner), outcome_models_in_split=in_split, progress=progress
    )


def sum_side(problem: Problem, name: SideName, nuisance: Nuisance) -> Sums:
    """Score and sum one side's rows, as the question's method needs them."""
    question, method = problem.question, method_of(problem.question)
    only_described = method.splits and name == "all"
    scores = score_rows(
        problem, nuisance, use_outcome_models=method.uses_outcome_models or only_described
    )
    guard = method.guarded and question.options.guard and not only_described
    return sum_scores(question.grid, scores, guard=guard)


def estimate(problem: Problem, nuisances: Mapping[SideName, Nuisance]) -> Estimates:
    sums = {name: sum_side(problem, name, nuisance) for name, nuisance in nuisances.items()}
    return Estimates.from_sums(problem.question, sums)


def select_cutoffs(question: Question, forecast: Evidence) -> Selection:
    if not forecast.testable.any():
        return Selection(np.empty(0, dtype=np.intp))
    return method_of(question).select(question, forecast)


def safety_test(question: Question, testing: Evidence, selection: Selection) -> SafetyTest:
    chosen = selection.chosen[testing.testable[selection.chosen]]
    if not len(chosen):
        return SafetyTest(chosen, None, np.empty((len(question.floors), 0)))
    return method_of(question).test(question, testing, chosen)


def final_choice(
    question: Question, estimates: Estimates, test: SafetyTest, warnings: Sequence[str] = ()
) -> Decision:
    return decide(
        question,
        test,
        forecast=estimates.forecast,
        testing=estimates.testing,
        overall=estimates.overall,
        warnings=warnings,
    )
