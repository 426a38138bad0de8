"""Experiments for the health checks to examine."""

import numpy as np

from cspi import Experiment
from cspi.design.question import pose
from cspi.health import examine


def trial(rng, rows=2_000, share=0.5, covariates=3):
    """The arguments of a sound randomised experiment, for a test to spoil."""
    x = rng.normal(size=(rows, covariates))
    return {
        "score": rng.uniform(-2, 2, rows),
        "treatment": rng.random(rows) < share,
        "outcome": x[:, 0] + rng.normal(size=rows),
        "covariates": x,
    }


def findings(arguments, baseline="none", **settings):
    """Each finding, by the name of its check."""
    experiment = arguments if isinstance(arguments, Experiment) else Experiment(**arguments)
    found = examine(pose(experiment, baseline=baseline, **settings))
    return {finding.check: finding for finding in found}


def complaints(arguments, baseline="none", **settings):
    """The status of each check that did not pass."""
    found = findings(arguments, baseline, **settings).values()
    return {finding.check: finding.status for finding in found if finding.status != "pass"}


def assigned(rng, chance):
    return rng.random(np.shape(chance)) < chance
