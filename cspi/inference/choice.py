"""The three steps from estimates to a rule, each as the question's method takes it."""

from dataclasses import dataclass

import numpy as np

from cspi.design.question import Question
from cspi.inference.evidence import Evidence
from cspi.inference.methods import method_of
from cspi.inference.safety import SafetyTest
from cspi.inference.selection import Selection


@dataclass(frozen=True, eq=False)
class Choice:
    """What the steps found. `winner` is a position in the candidates, or None for a keep."""

    selection: Selection
    test: SafetyTest
    winner: int | None


def select(question: Question, forecast: Evidence) -> Selection:
    """Choose the rules to test."""
    if not forecast.testable.any():
        return Selection(np.empty(0, dtype=np.intp))
    return method_of(question).select(question, forecast)


def safety_test(question: Question, testing: Evidence, selection: Selection) -> SafetyTest:
    """Bound those of the selected rules that the test side can speak about."""
    chosen = selection.chosen[testing.testable[selection.chosen]]
    if not len(chosen):
        return SafetyTest(chosen, None, np.empty((len(question.floors), 0)))
    return method_of(question).test(question, testing, chosen)


def best_passing(question: Question, overall: Evidence, test: SafetyTest) -> int | None:
    """Of the rules that passed, find the one that all rows rate highest."""
    passed = np.zeros(len(question.candidates), dtype=bool)
    passed[test.tested] = test.passed(question)
    return question.candidates.best(overall.estimate[0], passed) if passed.any() else None
