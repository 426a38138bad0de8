"""Reviews of experiments that have not been run.

No row is drawn. A rehearsal takes a plausible true curve, adds the noise of an experiment of the
size in question, and puts the result through the method's own selection, test and final choice.
"""

import copy
import functools
import math
import operator
from dataclasses import replace

import numpy as np

from cspi import pipeline
from cspi.arrays import Floats, stream
from cspi.inference.evidence import Estimates, Evidence
from cspi.inference.methods import method_of
from cspi.planning.plausible import Plausible, draw_plausible

SETTLING_POWER = 0.8
LARGEST_MULTIPLE = 100

_CURVES = 2_000
_SIMULATIONS = 2_000
_RUNGS_PER_DOUBLING = 4
_LOWEST_RUNG, _FIRST_RUNG, _HIGHEST_RUNG = -24, 8, 32
_STEPS, _STEPS_TO_ARRIVE = 200, 40


class Rehearsal:
    """Sizes are multiples of the pilot's: more rows like its own, or more whole clusters."""

    def __init__(self, estimates: Estimates) -> None:
        question = estimates.testing.question
        simulations = min(question.options.simulations, _SIMULATIONS)
        self._question = replace(
            question, options=replace(question.options, simulations=simulations)
        )
        self._splits = method_of(question).splits
        # The sides together hold every row, summed as the method and its guard need them.
        sides = [
            estimates.by_side[side] for side in (("tune", "test") if self._splits else ("all",))
        ]
        sums = functools.reduce(operator.add, (side.sums for side in sides))
        self._pilot = Evidence(self._question, sums)
        self._templates: dict[float, Evidence] = {}

        # A cutoff that only lacks rows or events will have them in a large enough experiment.
        usable = np.flatnonzero(self._pilot.at_size(sums.support.units * 1e6).testable)
        rng = stream(question.seed, "plausible curves")
        self._plausible: Plausible | None = (
            draw_plausible(self._pilot, usable, _CURVES, rng) if len(usable) else None
        )

    def outlook(
        self, multiple: float, trials: int, quantiles: tuple[float, float] = (0.0, 1.0)
    ) -> tuple[float, float]:
        """The chance of adopting and the expected true gain, over a range of plausible curves.

        Every size meets the same curves and the same noise, so that sizes compare cleanly.
        """
        if self._plausible is None:
            return 0.0, 0.0
        curves = self._plausible.between(*quantiles, trials)
        errors = self._errors(self._plausible, trials)
        chosen = [self._review(*trial, multiple) for trial in zip(curves, errors, strict=True)]
        gains = [curves[trial, 0, at] for trial, at in enumerate(chosen) if at is not None]
        return len(gains) / trials, float(sum(gains)) / trials

    def settling_multiple(self) -> float | None:
        """The size with SETTLING_POWER on the median plausible curve; None if that is too large.

        A staircase finds it: down a rung after an adoption, and up by the odds after a keep.
        """
        if self._plausible is None:
            return None
        climb = round(SETTLING_POWER / (1 - SETTLING_POWER))
        curves = self._plausible.between(0.48, 0.52, _STEPS)
        rungs = [_FIRST_RUNG]
        for curve, errors in zip(curves, self._errors(self._plausible, _STEPS), strict=True):
            kept = self._review(curve, errors, 2 ** (rungs[-1] / _RUNGS_PER_DOUBLING)) is None
            rungs.append(min(max(rungs[-1] + (climb if kept else -1), _LOWEST_RUNG), _HIGHEST_RUNG))
        multiple = 2 ** (float(np.mean(rungs[_STEPS_TO_ARRIVE:])) / _RUNGS_PER_DOUBLING)
        return multiple if multiple <= LARGEST_MULTIPLE else None

    def _errors(self, plausible: Plausible, trials: int) -> Floats:
        """Trials × two sides × metrics × cutoffs, at the pilot's size."""
        rng = stream(self._question.seed, "rehearsal")
        normals = rng.standard_normal((trials, 2, plausible.noise_root.shape[1]))
        return (normals @ plausible.noise_root.T).reshape(trials, 2, *self._pilot.estimate.shape)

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
