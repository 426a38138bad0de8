"""Choosing which cutoffs to test.

Each method is given a forecast: the tune side's estimates, with the test side's precision.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from cspi.arrays import Floats, Ints
from cspi.design.question import Question
from cspi.inference.band import critical_value, normal_quantile
from cspi.inference.evidence import Evidence
from cspi.inference.safety import SafetyTest


class Attempt(NamedTuple):
    """A candidate that Algorithm 4 tried to add, by its position. It is reported as a `Step`."""

    position: int
    correlation: float
    critical_value: float
    slack: float
    added: bool


@dataclass(frozen=True, eq=False)
class Selection:
    """The positions of the candidates to test, and every candidate's chance of passing."""

    chosen: Ints
    pass_probability: Floats | None = None
    trace: tuple[Attempt, ...] = ()


def log_pass_probability(question: Question, forecast: Evidence) -> Floats:
    """Equation 8: the chance that each cutoff would pass if it alone were tested.

    Logs keep near-certain cutoffs apart. Guardrails are taken as independent of the outcome. The
    forecast's counts are only expected ones, so where they barely meet the guard's least counts,
    the test side is given an even chance of falling short.
    """
    testable = np.flatnonzero(forecast.testable)
    z = normal_quantile(question.gamma / len(question.floors))
    room = (forecast.lower_bounds(z, testable) - question.floors) / forecast.se[:, testable]
    logs = np.full(len(question.candidates), -np.inf)
    logs[testable] = log_ndtr(room).sum(axis=0)
    logs[~forecast.amply_testable] += np.log(0.5)
    return logs


def select_single_cutoff(question: Question, forecast: Evidence) -> Selection:
    """Algorithm 3: the cutoff with the largest chance of passing times gain."""
    probability = np.exp(log_pass_probability(question, forecast))
    best = question.candidates.best(probability * forecast.estimate[0], forecast.testable)
    return Selection(np.array([best]), probability)


def select_multiple_cutoffs(question: Question, forecast: Evidence) -> Selection:
    """Algorithm 4: the likeliest cutoff to pass, then better ones while all still should."""
    logs = log_pass_probability(question, forecast)
    first = question.candidates.best(logs, forecast.testable)
    chosen, maxima, trace = [first], forecast.simulated_errors[first], []
    for candidate, correlation in _better_cutoffs(forecast, first):
        trial = np.array([*chosen, candidate])
        trial_maxima = np.maximum(maxima, forecast.simulated_errors[candidate])
        z = critical_value(trial_maxima, len(trial) * len(question.floors), question.gamma)
        slack = float((forecast.lower_bounds(z, trial) - question.floors).min())
        if slack > 0:
            chosen, maxima = [*chosen, candidate], trial_maxima
        trace.append(Attempt(candidate, correlation, z, slack, slack > 0))
    return Selection(np.array(chosen), np.exp(logs), tuple(trace))


def _better_cutoffs(forecast: Evidence, first: int) -> list[tuple[int, float]]:
    """Cutoffs estimated to gain at least as much as the first, the most correlated leading."""
    gain, se = forecast.estimate[0], forecast.se[0]
    better = np.flatnonzero(forecast.testable & (gain >= gain[first]))
    better = better[better != first]
    correlation = np.abs(forecast.covariance[first, better]) / (se[first] * se[better])
    order = np.argsort(-correlation, kind="stable")
    return list(zip(better[order].tolist(), correlation[order].tolist(), strict=True))


def select_like_hcpi(
    test: Callable[[Question, Evidence, Ints], SafetyTest], question: Question, forecast: Evidence
) -> Selection:
    """Score a cutoff by its estimate where it is forecast to pass, else by its shortfall."""
    bounds = test(question, forecast, np.arange(len(question.candidates))).lower_bounds
    slack = (bounds - question.floors).min(axis=0)
    merit = np.where(slack > 0, forecast.estimate[0], slack)
    return Selection(np.array([question.candidates.best(merit, forecast.testable)]))


def select_every_cutoff(question: Question, forecast: Evidence) -> Selection:
    """For methods with no tune side: nothing is chosen by its estimate."""
    return Selection(np.flatnonzero(forecast.testable))
