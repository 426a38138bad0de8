"""The stages of a review. `cspi.improve` and the Prefect flow both compose exactly these."""

from collections.abc import Mapping

import numpy as np

from cspi.arrays import Floats
from cspi.design.question import Problem, Question
from cspi.design.split import SideName, Split, draw_split
from cspi.estimation.nuisance.fitting import Nuisance, Progress, find_learner, fit_sides
from cspi.estimation.pseudo_outcomes import score_rows
from cspi.estimation.summing import sum_scores
from cspi.estimation.sums import Sums
from cspi.inference.choice import final_choice
from cspi.inference.evidence import Estimates, Evidence
from cspi.inference.methods import method_of
from cspi.inference.safety import SafetyTest
from cspi.inference.selection import Selection

__all__ = [
    "Estimates",
    "estimate",
    "final_choice",
    "fit_nuisances",
    "safety_test",
    "select_cutoffs",
    "split_rows",
    "sum_side",
]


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


def sum_side(
    problem: Problem, name: SideName, nuisance: Nuisance, usual: Floats | None = None
) -> Sums:
    """Score and sum one side's rows, as the question's method needs them."""
    question, method = problem.question, method_of(problem.question)
    only_described = method.splits and name == "all"
    scores = score_rows(
        problem, nuisance, use_outcome_models=method.uses_outcome_models or only_described
    )
    guard = method.guarded and question.options.guard and not only_described
    return sum_scores(question.grid, scores, guard=guard, usual=usual)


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
