"""Harm and precision with strata: `python -m benchmarks.strata [REPLICATES]`."""

import sys
from functools import partial

import numpy as np

import cspi
from cspi import pipeline
from cspi.design.question import pose
from cspi.study.replicates import Cell, run_replicates
from cspi.study.summary import summarise
from cspi.study.world import MenuWorld

SIZES = (2, 5, 500)
GAMMAS = (0.01, 0.05, 0.2)
METHODS = ("cspi", "cspi-mt", "full-band")


def assigned(size, rng, rows):
    """Each row's stratum, its level and its arm. Strata with a higher level treat more."""
    strata = rows // size
    level, stratum = rng.normal(size=strata), np.repeat(np.arange(strata), size)
    treated = np.clip(np.round(size * np.where(level > 0, 0.8, 0.3)), 1, size - 1)
    place = rng.random((strata, size)).argsort(axis=1)
    return stratum, level[stratum], (place < treated[:, None]).ravel()


def skewed(size, rng, rows):
    """A fifth of the units spend a skewed amount, which their stratum drives and treatment not."""
    stratum, level, treated = assigned(size, rng, rows)
    spent = (rng.random(rows) < 0.2) * rng.lognormal(0.7 * level, 1)
    return cspi.Experiment(score=rng.random(rows), treatment=treated, outcome=spent, strata=stratum)


def half_explained(size, rng, rows):
    stratum, level, treated = assigned(size, rng, rows)
    outcome = level + rng.normal(size=rows)
    return cspi.Experiment(
        score=rng.random(rows), treatment=treated, outcome=outcome, strata=stratum
    )


def harm(draw, size, replicates, rows=4000):
    options = cspi.Options(simulations=2000)
    world = MenuWorld(
        name=f"strata of {size}",
        rows=rows,
        draw=partial(draw, size),
        asked={"baseline": "none"},
        options=options,
    )
    cells = [Cell(method, True, gamma) for method in METHODS for gamma in GAMMAS]
    return summarise(
        world, cells, run_replicates(world, cells, range(replicates), learner="linear", seed=0)
    )


def precision(size, seed=0, rows=20_000):
    """The standard error of treating everyone, over that of the stratified difference in means."""
    experiment = half_explained(size, np.random.default_rng(seed), rows)
    problem = pose(experiment, baseline="none", cutoffs=["all"], method="full-band")
    share = problem.assignment.propensity
    # The outcome has variance 1 inside a stratum, so the difference in means' is known exactly.
    exact = np.sqrt(np.mean(1 / (share * (1 - share))) / rows)
    return pipeline.estimate(problem, "linear").overall.se[0, 0] / exact


if __name__ == "__main__":
    for size in SIZES:
        print(f"Strata of {size}: standard error ratio {precision(size):.3f}")
        for draw in (skewed, half_explained):
            results = harm(draw, size, int(sys.argv[1]) if sys.argv[1:] else 2000)
            worst = [max(r.harm_rate for r in results if r.gamma == gamma) for gamma in GAMMAS]
            print(f"  {draw.__name__}: largest harm rate at γ = {GAMMAS}: {worst}", flush=True)
