"""Safety tests: lower bounds on the chosen cutoffs' gains and guardrails."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from cspi.arrays import Bools, Floats, Ints
from cspi.design.question import Question
from cspi.inference.band import critical_value, normal_quantile
from cspi.inference.evidence import Evidence


@dataclass(frozen=True, eq=False)
class SafetyTest:
    """The lower bounds, as metrics × tested rules. `tested` holds positions in the candidates."""

    tested: Ints
    critical_value: float | None
    lower_bounds: Floats

    def passed(self, question: Question) -> Bools:
        return np.asarray((self.lower_bounds > question.floors).all(axis=0))


def single_cutoff_test(question: Question, evidence: Evidence, chosen: Ints) -> SafetyTest:
    """Algorithm 1. With guardrails even one cutoff has several bounds, and they must be joint."""
    if question.goal.guardrails:
        return multiple_cutoff_test(question, evidence, chosen)
    z = normal_quantile(question.gamma)
    return SafetyTest(chosen, z, evidence.lower_bounds(z, chosen))


def multiple_cutoff_test(question: Question, evidence: Evidence, chosen: Ints) -> SafetyTest:
    """Algorithm 2: one sup-t band over all chosen cutoffs and metrics."""
    maxima = evidence.simulated_errors[chosen].max(axis=0)
    z = critical_value(maxima, len(chosen) * len(question.floors), question.gamma)
    return SafetyTest(chosen, z, evidence.lower_bounds(z, chosen))


def student_test(question: Question, evidence: Evidence, chosen: Ints) -> SafetyTest:
    """HCPI's t-test, with γ shared equally between the metrics."""
    freedom = max(evidence.sums.support.units - 1, 1)
    t = float(-stdtrit(freedom, question.gamma / len(question.floors)))
    return SafetyTest(chosen, t, evidence.lower_bounds(t, chosen))


def hoeffding_test(question: Question, evidence: Evidence, chosen: Ints) -> SafetyTest:
    """HCPI's finite-sample test (the paper's Appendix B), at the weights' effective size."""
    moments = evidence.sums.gains
    z = math.sqrt(2 * math.log(1 / question.gamma))
    scale = question.options.scale or math.inf
    margin = z * scale * math.sqrt(moments.weight_squares) / moments.weight
    return SafetyTest(chosen, z, evidence.estimate[:, chosen] - margin)


def no_test(question: Question, evidence: Evidence, chosen: Ints) -> SafetyTest:
    """Take the estimates at their word."""
    return SafetyTest(chosen, None, evidence.estimate[:, chosen])
