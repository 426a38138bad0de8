"""Overlap, arm sizes, the sample ratio and balance: what each says, and where it draws the line."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binom

import cspi
from cspi.design.question import pose
from cspi.health.sample import draw_sample
from tests.support.health import assigned, complaints, findings, trial


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_passes_are_reported_and_do_not_depend_on_the_seed(rng):
    arguments = trial(rng, rows=250_000, covariates=1) | {"propensity": 0.5}
    found = findings(arguments, seed=1)
    assert {"overlap", "arm sizes", "sample ratio", "balance", "variance"} <= found.keys()
    assert {finding.status for finding in found.values()} == {"pass"}
    assert findings(arguments, seed=2) == found


@pytest.mark.parametrize("propensity", [None, 0.5, "fit", "exact"])
@pytest.mark.parametrize("cutoff", [0.5, 1.88])
def test_logs_of_a_hard_cutoff_are_told_to_run_a_holdout(rng, propensity, cutoff):
    arguments = trial(rng)
    treatment = arguments["score"] >= cutoff
    stated = treatment * 1.0 if propensity == "exact" else propensity
    arguments |= {"treatment": treatment, "propensity": stated}
    assert complaints(arguments, cutoff) == {"overlap": "stop"}
    message = findings(arguments, cutoff)["overlap"].message
    assert "hard cutoff" in message
    assert "randomised holdout" in message


def test_the_other_checks_pass_over_a_gap(rng):
    arguments = trial(rng) | {"propensity": 0.5}
    arguments["treatment"] |= arguments["score"] > 1
    assert complaints(arguments, "all") == {"overlap": "warning"}
    assert "all treated" in findings(arguments, "all")["overlap"].message


def test_a_gap_stops_the_review_only_if_every_cutoff_crosses_it(rng):
    arguments = trial(rng)
    arguments["treatment"] |= arguments["score"] > 1
    assert complaints(arguments, 0, cutoffs=[-1, 1.5]) == {"overlap": "warning"}
    assert complaints(arguments, 0, cutoffs=[0, 1.5, "none"]) == {"overlap": "stop"}


def test_a_stated_chance_of_zero_or_one_in_parts_is_healthy(rng):
    arguments = trial(rng)
    chance = np.select([arguments["score"] < -1, arguments["score"] > 1], [0.0, 1.0], 0.5)
    assert not complaints(arguments | {"treatment": assigned(rng, chance), "propensity": chance}, 0)


def test_serving_logs_without_their_propensity_are_stopped(rng):
    arguments = trial(rng)
    treatment = assigned(rng, np.where(arguments["score"] >= 0, 0.95, 0.05))
    assert "stop" in complaints(arguments | {"treatment": treatment}, 0).values()


def test_rows_without_weight_do_not_count_towards_an_arm(rng):
    arguments = trial(rng)
    weight = np.ones(2_000)
    weight[np.flatnonzero(arguments["treatment"])[9:]] = 0
    finding = findings(arguments | {"weight": weight})["arm sizes"]
    assert finding.status == "stop"
    assert "9 treated rows" in finding.message


def test_a_small_but_certain_mismatch_is_doubted_with_both_shares(rng):
    arguments = trial(rng, rows=300_000, covariates=1) | {"propensity": 0.5}
    arguments["treatment"] = rng.permutation(300_000) < 153_000
    finding = findings(arguments)["sample ratio"]
    assert finding.status == "doubt"
    assert "50.00% of rows are treated, and 51.00% were" in finding.message


def test_a_wrong_number_is_not_also_called_an_imbalance(rng):
    assert complaints(trial(rng, share=0.2) | {"propensity": 0.5}) == {"sample ratio": "stop"}


def test_improve_refuses_the_wrong_propensity_that_would_have_it_adopt(rng):
    arguments = trial(rng, share=0.6) | {"propensity": 0.5, "predictions": (np.zeros(2_000),) * 2}
    arguments["outcome"] += 10
    experiment = cspi.Experiment(**arguments)
    curve = cspi.gain_curve(experiment, baseline="none", cutoffs=["all"])
    assert curve.gain[0] > 5 * curve.se[0]
    with pytest.raises(cspi.InputError, match="propensity is wrong or rows were lost"):
        cspi.improve(experiment, baseline="none")


def test_a_modest_imbalance_warns_and_names_the_column_and_its_level(rng):
    arguments = trial(rng, rows=30_000)
    region = rng.choice(["north", "east", "south", "west"], 30_000)
    arguments["covariates"] = pd.DataFrame({"region": region})
    arguments["treatment"] = assigned(rng, np.where(region == "east", 0.56, 0.48))
    finding = findings(arguments)["balance"]
    assert finding.status == "warning"
    assert '"region" predicts treatment: where it is "east"' in finding.message
    fitted = findings(arguments | {"propensity": "fit"})["balance"]
    assert fitted.status == "warning"
    assert "holds only if the score and covariates include everything" in fitted.message


def test_an_imbalance_is_found_in_a_table_too_long_to_read_whole(rng):
    arguments = trial(rng, rows=400_000, covariates=1)
    arguments["covariates"][:, 0] = np.arange(400_000)
    arguments["treatment"][-40_000:] = rng.random(40_000) < 0.4
    assert complaints(arguments) == {"balance": "warning"}


@pytest.mark.parametrize("share", [0.02, 0.5])
@pytest.mark.parametrize("copies", [1, 7])
@pytest.mark.parametrize("treated", [10, 30, 60, 90])
def test_surprise_never_exceeds_that_of_the_exact_binomial_tail(share, copies, treated):
    cluster = np.repeat(np.arange(100), copies)
    experiment = cspi.Experiment(
        score=np.zeros(len(cluster)),
        treatment=cluster < treated,
        outcome=cluster,
        propensity=np.full(len(cluster), share),
        cluster=cluster,
    )
    everyone = np.ones(len(cluster), dtype=bool)
    surprise = draw_sample(pose(experiment, baseline=0), 1_000).surprise(everyone)
    exact = -min(binom.logsf(treated - 1, 100, share), binom.logcdf(treated, 100, share))
    assert surprise <= exact
    assert surprise >= exact / 12 - 1
