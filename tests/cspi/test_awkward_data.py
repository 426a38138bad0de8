"""Data that strain the statistics: each ends with the right answer or a useful refusal."""

import math

import numpy as np
import pandas as pd
import pytest

import cspi


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def experiment(rng, score, treatment=None, extra=0.0, **arguments):
    """Treatment adds 1 where the score is at least zero, and takes 1 away elsewhere."""
    treatment = rng.random(len(score)) < 0.5 if treatment is None else treatment
    outcome = treatment * np.where(score >= 0, 1, -1) + extra + rng.normal(size=len(score))
    return cspi.Experiment(score=score, treatment=treatment, outcome=outcome, **arguments)


def assert_near(curve, truth):
    assert (np.abs(curve.gain - truth) < 3.5 * curve.se).all(), curve


def test_three_treated_rows_in_500_are_refused(rng):
    rows = experiment(rng, rng.normal(size=500), np.arange(500) < 3)
    with pytest.raises(cspi.InputError, match=r"3 treated rows and 497 control rows.*Collect"):
        cspi.improve(rows, baseline="none")


def test_one_treated_cluster_is_refused(rng):
    cluster = np.arange(2_000) // 100
    rows = experiment(rng, rng.normal(size=2_000), cluster == 0, cluster=cluster)
    with pytest.raises(cspi.InputError, match="1 treated cluster and 19 control clusters"):
        cspi.improve(rows, baseline="none")


@pytest.fixture
def top_decile_all_treated(rng):
    score = rng.uniform(-1, 1, 4_000)
    return experiment(rng, score, (rng.random(4_000) < 0.5) | (score >= 0.8))


def test_without_top_controls_nothing_can_be_compared_with_treating_no_one(top_decile_all_treated):
    with pytest.raises(cspi.InputError, match=r"all treated.*Every candidate.*randomised holdout"):
        cspi.improve(top_decile_all_treated, baseline="none")


@pytest.mark.parametrize(("baseline", "gain_at_zero"), [("all", 0.5), (0.5, 0.25), (-0.5, 0.25)])
def test_without_top_controls_the_cutoffs_below_are_still_judged(
    top_decile_all_treated, baseline, gain_at_zero
):
    decision = cspi.improve(top_decile_all_treated, baseline=baseline)
    assert decision.adopted
    assert abs(decision.cutoff) < 0.15
    assert decision.curve.cutoffs.max() <= 0.8
    assert any("only one arm" in warning for warning in decision.warnings)
    assert_near(
        cspi.gain_curve(top_decile_all_treated, baseline=baseline, cutoffs=[0]), gain_at_zero
    )
    with pytest.raises(cspi.InputError, match=r"cannot be estimated at 0\.9"):
        cspi.gain_curve(top_decile_all_treated, baseline=baseline, cutoffs=[0, 0.9])


@pytest.mark.parametrize("baseline", ["none", "all", 0.3])
def test_treatment_by_a_hard_cutoff_is_refused(rng, baseline):
    score = rng.normal(size=2_000)
    rows = experiment(rng, score, score >= 0.3)
    with pytest.raises(cspi.InputError, match=r"hard cutoff.*randomised holdout"):
        cspi.improve(rows, baseline=baseline)
    with pytest.raises(cspi.InputError, match="no overlap"):
        cspi.gain_curve(rows, baseline=baseline, cutoffs=[0])


@pytest.mark.parametrize("learner", ["lightgbm", "linear"])
def test_a_text_covariate_may_have_1000_levels_and_many_seen_once(rng, learner):
    shop = np.append(np.arange(1_000), rng.integers(0, 50, 2_000))
    rows = experiment(
        rng,
        rng.uniform(-1, 1, 3_000),
        extra=rng.normal(size=1_000)[shop],
        covariates=pd.DataFrame({"shop": [f"shop {number}" for number in shop]}),
    )
    decision = cspi.improve(rows, baseline="none", learner=learner, cutoffs=[-0.5, 0, 0.5])
    assert (decision.adopted, decision.cutoff) == (True, 0)
    assert_near(decision.curve, [0.25, 0.5, 0.25])


def test_tied_scores_move_together(rng):
    score = np.where(np.arange(6_000) < 600, rng.uniform(0.1, 1, 6_000), -1.0)
    rows = experiment(rng, score)
    decision = cspi.improve(rows, baseline="none")
    assert decision.adopted
    assert 0.07 < decision.treated_share <= 0.1 + 1e-9
    assert_near(cspi.gain_curve(rows, baseline="none", cutoffs=[-1, -0.999]), [-0.8, 0.1])


@pytest.mark.parametrize("method", ["cspi-mt", "full-band"])
def test_four_events_that_all_fell_to_the_treated_prove_nothing(rng, method):
    treatment = np.arange(2_000) < 1_000
    rows = cspi.Experiment(
        score=rng.normal(size=2_000), treatment=treatment, outcome=np.arange(2_000) < 4
    )
    decision = cspi.improve(rows, baseline="none", method=method)
    assert (decision.adopted, decision.cutoff) == (False, math.inf)
    assert "fewer than 10 events" in decision.reason
    assert np.isfinite([decision.curve.gain, decision.curve.se]).all()


def test_odd_column_names_change_nothing(rng):
    plain = pd.DataFrame(rng.normal(size=(1_500, 6)), columns=list("suvwxy"))
    plain["a"] = rng.random(1_500) < 0.5
    plain["y"] += plain["a"] * plain["s"] + plain["u"] ** 2
    odd = ["âge (années)", "marge %", 'dit "oui": a, b', "a b", "a_b", "Δ [€] {net}", "traité?"]

    def decide(frame):
        score, *covariates, outcome, treatment = frame.columns
        rows = cspi.Experiment.from_frame(
            frame, score=score, treatment=treatment, outcome=outcome, covariates=covariates
        )
        return cspi.improve(rows, baseline="none")

    expected, decision = decide(plain), decide(plain.set_axis(odd, axis="columns"))
    assert decision.adopted
    assert "âge (années) >=" in decision.reason
    assert (decision.cutoff, decision.lower_bound) == (expected.cutoff, expected.lower_bound)


def test_an_experiment_run_only_below_the_baseline_can_lower_it(rng):
    """By chance, the first few rows below the baseline may be treated too. They are no gap."""
    score = np.linspace(-1, 1, 4_001)
    treatment = (rng.random(4_001) < 0.5) | (score >= 0.499)
    decision = cspi.improve(experiment(rng, score, treatment), baseline=0.5, learner="linear")
    assert decision.adopted
    assert abs(decision.cutoff) < 0.15
