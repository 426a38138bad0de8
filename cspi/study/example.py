"""One replicate in detail: the paper's Figure 1."""

from dataclasses import dataclass

import numpy as np

from cspi import pipeline
from cspi.arrays import Floats
from cspi.inference.band import normal_quantile
from cspi.inference.choice import safety_test
from cspi.inference.safety import SafetyTest
from cspi.study.replicates import Cell, Replicate
from cspi.study.world import KEEP, World

GAMMA = 0.05
_SINGLE, _MULTIPLE = Cell("cspi", False, GAMMA), Cell("cspi-mt", False, GAMMA)
_MOST_TRIES = 100


@dataclass(frozen=True, eq=False)
class Selected:
    """A method's cutoffs in the order chosen, with the bounds forecast and the bounds found."""

    forecast: SafetyTest
    test: SafetyTest


@dataclass(frozen=True, eq=False)
class Example:
    """`tune_bound` is the bound forecast for each cutoff, were it tested alone."""

    world: World
    number: int
    tune_gain: Floats
    tune_bound: Floats
    test_gain: Floats
    single: Selected
    multiple: Selected


def find_example(world: World, *, learner: str, seed: int) -> Example:
    """The first replicate in which, as in the paper's picture, only CSPI-MT adopts."""
    for number in range(_MOST_TRIES):
        replicate = Replicate(world.replicate(seed, number), [_SINGLE, _MULTIPLE], learner)
        if replicate.choice(_SINGLE) == KEEP and replicate.choice(_MULTIPLE) != KEEP:
            break
    estimates = replicate.estimates(_SINGLE)
    everywhere = np.arange(len(world.cutoffs))
    return Example(
        world=world,
        number=number,
        tune_gain=estimates.forecast.estimate[0],
        tune_bound=estimates.forecast.lower_bounds(normal_quantile(GAMMA), everywhere)[0],
        test_gain=estimates.testing.estimate[0],
        single=_selected(replicate, _SINGLE),
        multiple=_selected(replicate, _MULTIPLE),
    )


def _selected(replicate: Replicate, cell: Cell) -> Selected:
    question, estimates = replicate.question(cell), replicate.estimates(cell)
    choice = pipeline.choose(question, estimates)
    return Selected(safety_test(question, estimates.forecast, choice.selection), choice.test)
