"""Rates and gains over replicates, with their Monte Carlo errors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from cspi.arrays import Floats
from cspi.study.replicates import Cell
from cspi.study.world import AnyWorld


@dataclass(frozen=True, kw_only=True)
class Result:
    """How one method fared in one world. Each `_se` is a Monte Carlo standard error.

    Attributes:
        null: No candidate is better than the baseline, so any adoption is harm.
        pass_rate: The share of replicates that adopted a cutoff.
        gain: The mean true gain of the cutoff decided on, which is zero for a keep.
        harm_rate: The share that adopted a rule that is no better, or that breaks a guardrail.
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


def summarise(world: AnyWorld, cells: Sequence[Cell], choices: Floats) -> list[Result]:
    """One result for each cell, from the replicates × cells choices of `run_replicates`."""
    results = []
    for cell, chosen in zip(cells, choices.T, strict=True):
        passes, gains, harms = (values.astype(float) for values in world.judge(chosen))
        results.append(
            Result(
                world=world.name,
                null=world.null,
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
