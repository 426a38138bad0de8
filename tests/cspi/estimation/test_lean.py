"""Lean fits, at a size that is quick to test."""

import numpy as np
import pytest

import cspi
from cspi import pipeline
from cspi.design.question import pose

ROWS = 4_000


@pytest.fixture(autouse=True)
def small_data_counts_as_large(monkeypatch):
    monkeypatch.setattr("cspi.settings.LEAN_ROWS", ROWS)


def experiment(rng, share=0.5, **more):
    """Treating everyone gains 1, and the effect grows with the covariate."""
    x, treated = rng.normal(size=ROWS), rng.random(ROWS) < share
    outcome = rng.normal(2 * x + treated * (1 + x))
    roles = {"score": rng.random(ROWS), "treatment": treated, "outcome": outcome}
    return cspi.Experiment(**roles, covariates=x[:, np.newaxis], **more)


@pytest.mark.parametrize(
    ("arguments", "pooled"),
    [
        ({}, True),
        ({"share": 0.9}, False),
        ({"propensity": "fit"}, False),
        ({"propensity": np.full(ROWS, 0.5)}, False),
    ],
)
def test_one_model_serves_arms_of_one_size_and_known_chance(arguments, pooled):
    problem = pose(experiment(np.random.default_rng(0), **arguments), baseline="none")
    fitted = pipeline.fit_nuisances(problem, pipeline.split_rows(problem), "linear")
    assert ("outcome/all" in fitted["test"].predictions) == pooled
    assert ("outcome/treated" in fitted["test"].predictions) != pooled


@pytest.mark.slow
def test_a_pooled_model_is_unbiased_and_as_precise_as_one_for_each_arm():
    rng, asked = np.random.default_rng(0), {"baseline": "none", "cutoffs": ["all"]}
    draws = [experiment(rng) for _ in range(100)]
    lean, full = (
        [cspi.gain_curve(rows, **asked, learner="linear", options=options) for rows in draws]
        for options in (cspi.Options(), cspi.Options(lean=False))
    )
    gains, se = [curve.gain[0] for curve in lean], np.mean([curve.se[0] for curve in lean])
    assert np.mean(gains) == pytest.approx(1, abs=3 * se / len(draws) ** 0.5)
    assert np.std(gains, ddof=1) == pytest.approx(se, rel=0.2)
    assert se == pytest.approx(np.mean([curve.se[0] for curve in full]), rel=0.005)
