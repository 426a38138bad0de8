"""Reviews of experiments that have not been run.

No row is drawn. A rehearsal takes a plausible true curve, adds the noise of an experiment of the
size in question, and puts the result through the method's own selection, test and final choice.
"""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cspi import pipeline
from cspi.arrays import Floats, stream
from cspi.data.facts import total
from cspi.design.question import Question
from cspi.estimation.sums import Sums
from cspi.inference.evidence import Estimates, Evidence
from cspi.inference.methods import method_of
from cspi.planning.plausible import Plausible, draw_plausible, matrix_root

SETTLING_POWER = 0.8
LARGEST_MULTIPLE = 100

_CURVES = 2_000
_SIMULATIONS = 2_000
_RUNGS_PER_DOUBLING = 4
_LOWEST_RUNG, _FIRST_RUNG, _HIGHEST_RUNG = -24, 8, 32
_STEPS, _STEPS_TO_ARRIVE = 200, 40


class Rehearsal:
    """Sizes are multiples of the pilot's: more rows like its own, or more whole clusters."""

    def __init__(self, question: Question, sums: Sums) -> None:
        """`sums` are those of all the pilot's rows, as the question's method takes them."""
        simulations = min(question.options.simulations, _SIMULATIONS)
        self._question = replace(
            question, options=replace(question.options, simulations=simulations)
        )
        self._splits = method_of(question).splits
        self._pilot = Evidence(self._question, sums)
        self._templates: dict[float, Evidence] = {}

    @classmethod
    def of(cls, estimates: Estimates) -> "Rehearsal":
        # Where rows are split, the sums of "all" lack what the guard needs.
        sides = [side for name, side in estimates.by_side.items() if name != "all"]
        sums = [side.sums for side in sides or [estimates.overall]]
        return cls(estimates.testing.question, total(sums))

    @functools.cached_property
    def _plausible(self) -> Plausible | None:
        # A cutoff that only lacks rows or events will have them in a large enough experiment.
        usable = np.flatnonzero(self._pilot.at_size(self._pilot.sums.support.units * 1e6).testable)
        rng = stream(self._question.seed, "plausible curves")
        return draw_plausible(self._pilot, usable, _CURVES, rng) if len(usable) else None

    def outlook(
        self, multiple: float, trials: int, quantiles: tuple[float, float] = (0.0, 1.0)
    ) -> tuple[float, float]:
        """The chance of adopting and the expected true gain, over a range of plausible curves.

        Every size meets the same curves and the same noise, so that sizes compare cleanly.
        """
        if self._plausible is None:
            return 0.0, 0.0
        curves = self._plausible.between(*quantiles, trials)
        errors = self._errors(self._plausible.noise_root, trials)
        chosen = [self._review(*trial, multiple) for trial in zip(curves, errors, strict=True)]
        gains = [curves[trial, 0, at] for trial, at in enumerate(chosen) if at is not None]
        return len(gains) / trials, float(sum(gains)) / trials

    def settling_multiple(self) -> float | None:
        """The size with SETTLING_POWER on the median plausible curve; None if it is too large."""
        if self._plausible is None:
            return None
        curves = self._plausible.between(0.48, 0.52, _STEPS)
        errors = self._errors(self._plausible.noise_root, _STEPS)
        multiple = _staircase(lambda step, size: self._review(curves[step], errors[step], size))
        return multiple if multiple <= LARGEST_MULTIPLE else None

    def detectable_gain(self, position: int, multiple: float = 1.0) -> float | None:
        """The gain of one rule that gives SETTLING_POWER, if only the rows that it moves respond.

        Guardrails are taken not to change. None if no gain would do. No estimate is read.
        """
        pilot, least = self._pilot, self._question.goal.min_gain
        shape, se = np.zeros_like(pilot.estimate), float(pilot.se[0, position])
        shape[0] = pilot.covariance[position, : shape.shape[1]] / se**2
        errors = self._errors(matrix_root(pilot.covariance), _STEPS)
        in_se = _staircase(
            lambda step, size: self._review(shape * (least + size * se), errors[step], multiple)
        )
        return least + in_se * se if in_se <= LARGEST_MULTIPLE else None

    def _errors(self, noise_root: Floats, trials: int) -> Floats:
        """Trials × two sides × metrics × cutoffs, at the pilot's size."""
        rng = stream(self._question.seed, "rehearsal")
        normals = rng.standard_normal((trials, 2, noise_root.shape[1]))
        return (normals @ noise_root.T).reshape(trials, 2, *self._pilot.estimate.shape)

    def _review(self, curve: Floats, errors: Floats, multiple: float) -> int | None:
        tune_share = self._question.options.tune_share if self._splits else 0.0
        tested = multiple * (1 - tune_share)
        forecast = testing = overall = self._seeing(curve + errors[0] / math.sqrt(tested), tested)
        if self._splits:
            forecast = self._seeing(curve + errors[1] / math.sqrt(multiple * tune_share), tested)
            both = tune_share * forecast.estimate + (1 - tune_share) * testing.estimate
            overall = self._seeing(both, tested)
        return pipeline.choose(self._question, Estimates({}, forecast, testing, overall)).winner

    def _seeing(self, estimate: Floats, multiple: float) -> Evidence:
        """The pilot's evidence at another size and with other estimates."""
        if multiple not in self._templates:
            template = self._pilot.at_size(multiple * self._pilot.sums.support.units)
            # Worked out now, these are shared by every copy.
            _ = (
                template.testable,
                template.amply_testable,
                template.guard,
                template.simulated_errors,
            )
            self._templates[multiple] = template
        evidence = copy.copy(self._templates[multiple])
        vars(evidence)["estimate"] = estimate
        return evidence


def _staircase(review: Callable[[int, float], int | None]) -> float:
    """Find the size at which reviews adopt with SETTLING_POWER.

    It goes down a rung after an adoption, and up by the odds after a keep.
    """
    climb, rungs = round(SETTLING_POWER / (1 - SETTLING_POWER)), [_FIRST_RUNG]
    for step in range(_STEPS):
        kept = review(step, 2 ** (rungs[-1] / _RUNGS_PER_DOUBLING)) is None
        rungs.append(min(max(rungs[-1] + (climb if kept else -1), _LOWEST_RUNG), _HIGHEST_RUNG))
    return float(2 ** (np.mean(rungs[_STEPS_TO_ARRIVE:]) / _RUNGS_PER_DOUBLING))
