"""A learnt score beside EconML's DRPolicyForest: `python -m benchmarks.policy_forest [REPLICATES]`.

Both meet the same rows. The forest learns from them all, and returns its policy with no test.
Install EconML in an environment apart, because it bounds the versions of shared libraries.
"""

import sys
import time

import numpy as np
from econml.policy import DRPolicyForest
from lightgbm import LGBMRegressor
from sklearn.dummy import DummyClassifier

import cspi
from cspi.study.menus import MENU_WORLDS

WORLDS = ("learnt-null", "learnt-linear", "learnt-corner")


def by_cspi(problem):
    asked = {"baseline": "none", "method": "full-band", "seed": problem.question.seed}
    rule = cspi.improve(problem.experiment, learn_score=True, **asked).rule
    return rule.arm_numbers


def by_forest(problem):
    rows, columns = problem.experiment, list(problem.experiment.covariates)
    forest = DRPolicyForest(
        model_regression=LGBMRegressor(verbose=-1, n_jobs=1),
        model_propensity=DummyClassifier(),
        n_jobs=1,
        random_state=problem.question.seed,
    )
    forest.fit(rows.outcome, rows.arm, X=rows.covariates.to_numpy())
    return lambda units: forest.predict(units[columns].to_numpy())


def judge(world, learn, number):
    """Whether anyone is treated, the policy's true gain, and the processor time to learn it."""
    problem, start = world.replicate(0, number), time.process_time()
    assign = learn(problem)
    taken = time.process_time() - start
    if world.null:
        return assign(problem.experiment.features).any(), 0.0, taken
    units, effects = world.population()
    arms = assign(units)
    return arms.any(), effects[arms, np.arange(len(units))].mean(), taken


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if sys.argv[1:] else 50
    for name in WORLDS:
        for learn in (by_cspi, by_forest):
            runs = [judge(MENU_WORLDS[name], learn, number) for number in range(replicates)]
            treats, gain, taken = np.array(runs, dtype=float).T
            print(
                f"{name}, {learn.__name__}: gain {gain.mean():.4f} "
                f"± {gain.std(ddof=1) / replicates**0.5:.4f}, "
                f"harm {np.mean(treats * (gain <= 0)):.2f}, {np.median(taken):.2f} s",
                flush=True,
            )
