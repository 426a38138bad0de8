import numpy as np
import pytest

import cspi
from cspi.study.replicates import Cell, Replicate
from cspi.study.resampled import resampled_world


@pytest.mark.slow
def test_resamples_are_unbiased_for_the_weighted_truth_though_rows_repeat():
    rng = np.random.default_rng(0)
    score, heavy, treated = rng.integers(20, 26, 1_000), *(rng.random((2, 1_000)) < 0.5)
    outcome = treated * np.where(heavy, 1.0, -1.0) + rng.normal(size=1_000)
    experiment = cspi.Experiment(
        score=score,
        treatment=treated,
        outcome=outcome,
        covariates=rng.normal(size=(1_000, 5)),
        weight=np.where(heavy, 4.0, 1.0),
    )
    world = resampled_world("survey", experiment, rows=5_000, scale=5, learner="linear", seed=0)
    assert world.cutoffs == (20, 21, 22, 23, 24, 25)
    assert abs(world.truth[0, 0] - 0.6) < 0.25

    cell = Cell("full-band", False, 0.05)
    replicates = (Replicate(world.replicate(0, n), [cell], "lightgbm") for n in range(100))
    errors = np.array([one.estimates(cell).overall.estimate[0] for one in replicates])
    errors -= world.truth[0]
    assert np.all(np.abs(errors.mean(axis=0)) < 3.5 * errors.std(axis=0) / 10)
