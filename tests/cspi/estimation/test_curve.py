import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

import cspi
from tests.support.dense import Dense
from tests.support.experiments import staged, tiny_cases, trial


@settings(max_examples=400)
@given(tiny_cases())
@pytest.mark.slow
def test_curve_and_covariance_match_the_dense_calculation(case):
    arguments, question = case
    curve = cspi.gain_curve(cspi.Experiment(**arguments), **question)
    dense = Dense(arguments, **question)
    assert_array_equal(curve.cutoffs, question["cutoffs"])
    assert_allclose(curve.gain, dense.mean(dense.psi), rtol=0, atol=1e-9)
    assert_allclose(curve.covariance, dense.covariance(dense.psi), rtol=0, atol=1e-9)
    assert_allclose(curve.se**2, np.diag(curve.covariance))


def with_predictions(**settings):
    arguments = trial(**settings)
    mean = arguments.pop("covariates") @ [1, -0.5]
    return arguments | {"predictions": (mean, mean + 0.1)}


def copied(arguments, rows):
    return {
        name: tuple(part[rows] for part in values) if name == "predictions" else values[rows]
        for name, values in arguments.items()
    }


def curve_of(arguments, **more):
    experiment = cspi.Experiment(**arguments, **more)
    return cspi.gain_curve(
        experiment, baseline=0.3, cutoffs=["all", -1, 1, "none"], learner="linear"
    )


def test_whole_weights_equal_copies_inside_a_cluster():
    arguments = with_predictions(rows=300)
    weight = np.random.default_rng(1).integers(0, 4, 300)
    rows = np.repeat(np.arange(300), weight)
    weighted = curve_of(arguments, weight=weight)
    repeated = curve_of(copied(arguments, rows), cluster=rows)
    assert_allclose(weighted.gain, repeated.gain)
    assert_allclose(weighted.covariance, repeated.covariance)


def test_the_scale_of_the_weights_does_not_matter():
    arguments, weight = trial(), np.random.default_rng(1).lognormal(size=4000)
    small, large = curve_of(arguments, weight=weight), curve_of(arguments, weight=weight * 1e9)
    assert_allclose(small.gain, large.gain)
    assert_allclose(small.se, large.se)


@pytest.mark.parametrize("design", ["plain", "weights", "clusters", "confounded"])
@pytest.mark.slow
def test_estimates_are_unbiased_and_standard_errors_match_their_spread(design):
    truth = np.array([-3.91, -0.91, -0.91, -3.91]) / 8  # the integral of s / 4 from c to 0.3
    replicates, gains, errors = 300, [], []
    for seed in range(replicates):
        rng = np.random.default_rng([5, seed])
        score, x = rng.uniform(-2, 2, 1500), rng.normal(size=1500)
        treatment, shock, more = rng.random(1500) < 0.4, 0, {}
        if design == "weights":
            more = {"weight": rng.lognormal(0, 0.7, 1500)}
        if design == "clusters":
            cluster = rng.integers(0, 200, 1500)
            treatment, shock = (rng.random(200) < 0.4)[cluster], rng.normal(size=200)[cluster]
            more = {"cluster": cluster}
        if design == "confounded":
            # The outcome model is wrong for x³, so only the propensity can remove the bias.
            chance = np.where(x > 0, 0.7, 0.3)
            treatment, shock, more = rng.random(1500) < chance, 0.3 * x**3, {"propensity": chance}
        outcome = x + shock + treatment * score + rng.normal(size=1500)
        arguments = {"score": score, "treatment": treatment, "outcome": outcome, "covariates": x}
        curve = curve_of(arguments, **more)
        gains.append(curve.gain)
        errors.append(curve.se)
    spread = np.std(gains, axis=0)
    assert np.all(np.abs(np.mean(gains, axis=0) - truth) < 4 * spread / replicates**0.5)
    # A spread measured from 300 replicates is itself uncertain by 4%.
    assert_allclose(np.mean(errors, axis=0), spread, rtol=0.14)


def test_a_cutoff_that_moves_no_row_has_zero_gain_and_error():
    curve = cspi.gain_curve(cspi.Experiment(**with_predictions()), baseline="none", cutoffs=[7, 0])
    assert (curve.gain[0], curve.se[0]) == (0, 0)
    assert curve.se[1] > 0


def test_a_named_cutoff_without_overlap_is_refused_and_a_default_one_left_out():
    arguments = with_predictions()
    arguments["treatment"] |= arguments["score"] > 1.5
    experiment = cspi.Experiment(**arguments)
    with pytest.raises(cspi.InputError, match=r"at 1\.8, none: .*no overlap"):
        cspi.gain_curve(experiment, baseline="all", cutoffs=[0, 1.8, math.inf])
    assert 1.3 < cspi.gain_curve(experiment, baseline="all").cutoffs.max() <= 1.5


def test_the_curve_of_a_decision_is_the_gain_curve():
    experiment = cspi.Experiment(**trial())
    decision = cspi.improve(experiment, baseline=0, learner="linear", seed=3)
    assert_array_equal(
        decision.curve.gain, cspi.gain_curve(experiment, baseline=0, learner="linear", seed=3).gain
    )


def test_sums_add_across_partitions():
    arguments = with_predictions() | {"cluster": np.arange(4000) // 4}
    question = {"method": "full-band", "cutoffs": [-1, 0, 1], "baseline": 0.5}

    def sums(rows):
        part = copied(arguments, rows) | {"propensity": 0.5}
        return staged(part, **question).estimates.overall.sums

    whole, added = sums(np.arange(4000)), sums(np.arange(1000)) + sums(np.arange(1000, 4000))
    assert_allclose(added.gains.covariance(), whole.gains.covariance())
    assert_allclose(added.guard.pooled_products, whole.guard.pooled_products)
    assert_allclose(added.guard.gain_cubes, whole.guard.gain_cubes)
    for tails in ("moved_tails", "flank_tails"):
        for name, values in vars(getattr(added.guard, tails)).items():
            assert_allclose(values, getattr(getattr(whole.guard, tails), name))
    assert_array_equal(added.support.by_arm, whole.support.by_arm)


def test_a_curve_prints_as_a_table_and_cannot_be_changed():
    curve = curve_of(with_predictions())
    assert [line.split()[0] for line in repr(curve).splitlines()[1:]] == (
        ["cutoff", "all", "-1", "1", "none"]
    )
    with pytest.raises(ValueError, match="read-only"):
        curve.gain[0] = 1


@pytest.mark.parametrize("dtype", ["float32", "Float32", "float32[pyarrow]"])
def test_single_precision_scores_tie_with_the_cutoff_that_people_would_write(dtype):
    arguments = with_predictions()
    tenths = arguments["score"].round(1)
    single = cspi.Experiment(**arguments | {"score": pd.Series(tenths, dtype=dtype)})
    assert_array_equal(single.score, tenths)
