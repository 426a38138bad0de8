import numpy as np
import pytest

import cspi
from cspi.design import overlap
from cspi.design.question import pose
from cspi.inference.screening import Exclusion
from tests.support.experiments import staged, trial


def assignment_of(arguments):
    return pose(cspi.Experiment(**arguments), baseline="none").assignment


@pytest.mark.parametrize("design", ["even", "rare arm", "cluster scores", "holdout", "confounded"])
@pytest.mark.slow
def test_chance_alone_makes_no_gap(design):
    for seed in range(60):
        rng = np.random.default_rng([2, seed])
        arguments = trial(seed=seed, share=0.02 if design == "rare arm" else 0.5)
        score = arguments["score"]
        if design == "cluster scores":
            cluster = rng.integers(0, 40, 4000)
            arguments |= {"cluster": cluster, "score": score[cluster]}
            arguments["treatment"] = arguments["treatment"][cluster]
        if design == "holdout":
            arguments["propensity"] = chance = np.where(score > 0, 0.98, 0.02)
            arguments["treatment"] = rng.random(4000) < chance
        if design == "confounded":
            arguments |= {"propensity": "fit", "treatment": rng.logistic(size=4000) < score}
        assert not assignment_of(arguments).gaps


@pytest.mark.parametrize("propensity", [None, 0.5, "fit", np.full(4000, 0.5)])
def test_a_stretch_with_one_arm_is_found(propensity):
    arguments = trial() | {"propensity": propensity}
    arguments["treatment"] |= np.abs(arguments["score"] - 1) < 0.2
    (gap,) = assignment_of(arguments).gaps
    assert gap.treated
    assert (gap.low, gap.high) == pytest.approx((0.8, 1.2), abs=0.02)


def test_a_gap_does_not_distort_the_treated_share():
    arguments = trial(rows=20_000)
    arguments["treatment"] |= arguments["score"] > 0
    assert assignment_of(arguments).propensity == pytest.approx(0.5, abs=0.02)


def test_only_cutoffs_that_move_a_row_without_overlap_are_left_out():
    arguments = trial()
    certain = arguments["score"] > 1.99
    arguments |= {"propensity": np.where(certain, 1, 0.5)}
    arguments["treatment"] |= certain
    review = staged(arguments, method="full-band", baseline=0, cutoffs=["all", 1.5, "none"])
    assert review.estimates.testing.excluded == {2: Exclusion.NO_OVERLAP}


def test_a_fitted_propensity_near_certainty_counts_as_no_overlap():
    arguments = trial() | {"propensity": "fit"}
    luck = np.random.default_rng(1).logistic(size=4000)
    arguments["treatment"] = luck < 5 * arguments["covariates"][:, 0]
    review = staged(arguments, method="full-band", cutoffs=[0])
    assert review.estimates.testing.excluded == {0: Exclusion.NO_OVERLAP}


@pytest.mark.slow
def test_the_quick_look_never_hides_a_gap(monkeypatch):
    rng, cases = np.random.default_rng(0), []
    for seed in range(200):
        arguments = trial(rows=600, seed=seed, share=rng.choice([0.1, 0.5, 0.9]))
        arguments["score"] = arguments["score"].round(rng.choice([1, 8]))
        stretch = np.abs(arguments["score"] - rng.uniform(-2, 2)) < rng.uniform(0, 0.15)
        arguments["treatment"][stretch] = rng.random() < 0.5
        cases.append(arguments)
    quick = [assignment_of(arguments).gaps for arguments in cases]
    monkeypatch.setattr(overlap, "_plainly_mixed", lambda _: False)
    assert quick == [assignment_of(arguments).gaps for arguments in cases]
    assert 20 < sum(map(bool, quick)) < 180
