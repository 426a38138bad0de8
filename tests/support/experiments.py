"""Small generated experiments, and a review taken apart into its steps."""

from types import SimpleNamespace

import numpy as np
from hypothesis import strategies as st

import cspi
from cspi import pipeline
from cspi.design.question import pose


def trial(rows=4000, seed=0, share=0.5, effect=lambda score: score, noise=1.0):
    """Arguments for an Experiment whose score is uniform on [-2, 2]."""
    rng = np.random.default_rng(seed)
    score = rng.uniform(-2, 2, rows)
    covariates = rng.normal(size=(rows, 2))
    treatment = rng.random(rows) < share
    outcome = covariates @ [1, -0.5] + treatment * effect(score) + rng.normal(0, noise, rows)
    return {"score": score, "treatment": treatment, "outcome": outcome, "covariates": covariates}


def staged(arguments, learner="linear", baseline="none", **settings):
    problem = pose(cspi.Experiment(**arguments), baseline=baseline, **settings)
    split = pipeline.split_rows(problem)
    nuisances = pipeline.fit_nuisances(problem, split, learner)
    estimates = pipeline.sum_sides(problem, nuisances)
    return SimpleNamespace(
        problem=problem,
        question=problem.question,
        split=split,
        nuisances=nuisances,
        estimates=estimates,
        selection=pipeline.select(problem.question, estimates.forecast),
    )


CUTOFFS = st.sampled_from([-np.inf, -1.0, 0.0, 0.5, 1.0, 2.0, 3.0, 3.5, 4.0, 9.0, np.inf])


@st.composite
def tiny_cases(draw):
    """A few rows with given predictions and tied scores, and a question about them."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rows = draw(st.integers(4, 60))
    arguments = {
        "score": rng.integers(0, 5, rows).astype(float),
        "treatment": rng.permutation(np.arange(rows) % 2 == 0),
        "outcome": rng.lognormal(size=rows),
        "predictions": (rng.normal(size=rows), rng.normal(size=rows)),
        "propensity": draw(st.sampled_from([None, 0.3, rng.uniform(0.2, 0.8, rows)])),
        "weight": draw(st.sampled_from([None, rng.lognormal(size=rows)])),
        "cluster": draw(st.sampled_from([None, rng.integers(0, 9, rows), np.arange(rows) // 2])),
        "cost": draw(st.sampled_from([0.0, 0.4, rng.random(rows)])),
    }
    goal = cspi.Goal(treat_below=draw(st.booleans()), lower_is_better=draw(st.booleans()))
    cutoffs = draw(st.lists(CUTOFFS, min_size=1, max_size=8))
    return arguments, {"baseline": draw(CUTOFFS), "cutoffs": cutoffs, "goal": goal}
