"""With a fitted propensity, an adoption that leans on the models must come with a doubt."""

import numpy as np
import pytest

import cspi
from benchmarks.confounding import adoptions, observed
from tests.support.experiments import staged, trial

QUICK = {"baseline": "none", "method": "full-band", "cutoffs": ["all"], "learner": "linear"}


def doubts_of(arguments, **settings):
    decision = cspi.improve(cspi.Experiment(**arguments), **QUICK | settings)
    assert decision.adopted
    return decision.doubts


@pytest.mark.slow
def test_a_useless_treatment_that_fools_the_models_is_adopted_only_with_a_doubt():
    adopted, undoubted = adoptions("rough", 20_000, 0.0, replicates=4)
    assert (adopted >= 0.5, undoubted) == (True, 0)


@pytest.mark.parametrize(("effect", "doubted"), [(0.25, True), (1.0, False)])
@pytest.mark.parametrize("turned", [False, True])
def test_a_gain_is_doubted_if_it_is_small_beside_the_confounding(effect, doubted, turned):
    arguments = observed("linear", 20_000, effect + 3, seed=0) | {"cost": 3}
    arguments["outcome"] *= -1 if turned else 1
    doubts = doubts_of(arguments, goal=cspi.Goal(lower_is_better=turned))
    assert [doubt.startswith("Confounding may explain") for doubt in doubts] == [True] * doubted


def test_confounding_that_hides_a_gain_raises_no_doubt():
    arguments = observed("linear", 20_000, -0.25, seed=0)
    assert doubts_of(arguments, baseline="all", cutoffs=["none"]) == ()


def test_a_guardrail_that_confounding_flatters_is_named():
    arguments = observed("linear", 20_000, 0.0, seed=0)
    arguments |= {"guardrails": {"visits": arguments["outcome"]}}
    arguments["outcome"] = arguments["outcome"] + 2 * arguments["treatment"]
    (doubt,) = doubts_of(arguments, goal=cspi.Goal(guardrails=[cspi.Guardrail("visits", 0.2)]))
    assert 'the gain in "visits"' in doubt


def test_randomised_rows_raise_no_such_doubt():
    for seed in range(10):
        assert doubts_of(trial(seed=seed, effect=lambda _: 0.2) | {"propensity": "fit"}) == ()


def test_the_unadjusted_gain_is_the_difference_in_means_among_the_moved_rows():
    rng = np.random.default_rng(0)
    score, arm, weight = rng.random(900), rng.integers(0, 3, 900), rng.lognormal(size=900)
    outcome, costs = rng.normal(arm), np.array([0, 0.5, 2])
    arguments = {"score": score, "treatment": arm, "outcome": outcome, "weight": weight}
    arguments |= {"treated": [1, 2], "control": 0, "cost": {1: 0.5, 2: 2}, "propensity": "fit"}
    review = staged(arguments, method="full-band", baseline=0.6, baseline_arm=1, cutoffs=[0.3])
    sums, today = review.estimates.overall.sums, (score >= 0.6) * 1
    for rule, found in zip(
        review.question.candidates.rules, sums.unadjusted.gain(weight.sum())[0], strict=True
    ):
        given = (score >= 0.3) * rule.arm
        moved = given != today
        with_rule, with_baseline = (
            np.average(outcome - costs[arm], weights=weight * moved * (arm == own))
            for own in (given, today)
        )
        assert found == pytest.approx(
            (with_rule - with_baseline) * np.average(moved, weights=weight)
        )
