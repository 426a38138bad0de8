"""Rates and gains over replicates, with their Monte Carlo errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cspi.arrays import Floats, Ints
from cspi.study.replicates import KEEP, Cell
from cspi.study.world import World


@dataclass(frozen=True, kw_only=True)
class Result:
    """How one method fared in one world. Each `_se` is a Monte Carlo standard error.

    Attributes:
        null: No candidate is better than the baseline, so any adoption is harm.
        pass_rate: The share of replicates that adopted a cutoff.
        gain: The mean true gain of the cutoff decided on, which is zero for a keep.
        harm_rate: The share that adopted a cutoff that `World.harmful` marks.
    """

    world: str
    null: bool
    method: str
    guard: bool
    gamma: float
    replicates: int
    pass_rate: float
    pass_rate_se: float
    gain: float
    gain_se: float
    harm_rate: float
    harm_rate_se: float


def summarise(world: World, cells: Sequence[Cell], choices: Ints) -> list[Result]:
    """One result for each cell, from the replicates × cells choices of `run_replicates`."""
    results = []
    for cell, chosen in zip(cells, choices.T, strict=True):
        adopted = chosen != KEEP
        passes = adopted.astype(float)
        gains = np.where(adopted, world.truth[0, chosen], 0.0)
        harms = passes * world.harmful[chosen]
        results.append(
            Result(
                world=world.name,
                null=bool(world.harmful.all()),
                method=cell.method,
                guard=cell.guard,
                gamma=cell.gamma,
                replicates=len(chosen),
                pass_rate=float(passes.mean()),
                pass_rate_se=_error_of_mean(passes),
                gain=float(gains.mean()),
                gain_se=_error_of_mean(gains),
                harm_rate=float(harms.mean()),
                harm_rate_se=_error_of_mean(harms),
            )
        )
    return results


def _error_of_mean(values: Floats) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values))
