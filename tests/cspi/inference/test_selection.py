import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cspi
from cspi.inference.methods import METHODS
from cspi.settings import METHOD_NAMES
from tests.support.experiments import staged, trial

CUTOFFS = np.arange(-2, 2, 0.25)
AS_PRINTED = cspi.Options(guard=False, scale=8)


def as_printed(method, seed):
    """A review, with the paper's τ and Σ on the tune side and the size of the test side."""
    review = staged(trial(seed=seed, noise=5), method=method, cutoffs=CUTOFFS, options=AS_PRINTED)
    tune = review.estimates.by_side["tune"].curve()
    sigma = tune.covariance * len(review.split["tune"].rows)
    return review, tune.gain, sigma, len(review.split["test"].rows)


def pass_probability(tau, sigma, size):
    se = np.sqrt(np.diag(sigma) / size)
    return stats.norm(tau, se).sf(se * stats.norm.ppf(0.95))


@pytest.mark.parametrize("seed", range(8))
def test_algorithm_3_maximises_the_chance_of_passing_times_the_gain(seed):
    review, tau, sigma, size = as_printed("cspi", seed)
    probability = pass_probability(tau, sigma, size)
    assert_allclose(review.selection.pass_probability, probability)
    assert review.selection.chosen.tolist() == [np.argmax(probability * tau)]


def test_algorithm_4_agrees_with_a_literal_reading():
    verdicts = set()
    for seed in range(25):
        review, tau, sigma, size = as_printed("cspi-mt", seed)
        sd, draws = np.sqrt(np.diag(sigma)), review.estimates.forecast.simulated_errors
        first = int(np.argmax(tau / sd))
        candidates = [c for c in range(len(tau)) if tau[c] >= tau[first] and c != first]
        chosen = [first]
        for candidate in sorted(candidates, key=lambda c: -abs(sigma[c, first]) / sd[c]):
            trial_set = [*chosen, candidate]
            z = np.quantile(draws[trial_set].max(axis=0), 0.95, method="higher")
            fits = bool(np.all(tau[trial_set] - z * sd[trial_set] / np.sqrt(size) > 0))
            chosen = trial_set if fits else chosen
            verdicts.add(fits)
        assert review.selection.chosen.tolist() == chosen
        assert [step.added for step in review.selection.trace].count(True) == len(chosen) - 1
    assert verdicts == {True, False}


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", ["hcpi-t", "hcpi-finite"])
def test_hcpi_ranks_by_estimate_where_its_bound_is_positive_and_by_bound_elsewhere(method, seed):
    review, tau, sigma, size = as_printed(method, seed)
    if method == "hcpi-t":
        bound = tau - stats.t.ppf(0.95, size - 1) * np.sqrt(np.diag(sigma) / size)
    else:
        bound = tau - 8 * np.sqrt(2 * np.log(20) / size)
    assert review.selection.chosen.tolist() == [np.argmax(np.where(bound > 0, tau, bound))]


def test_hcpi_uses_plain_inverse_propensity_scores():
    arguments = trial() | {"propensity": 0.5}
    review = staged(arguments, method="hcpi-t", cutoffs=["all"])
    returns = np.where(arguments["treatment"], 2, -2) * arguments["outcome"]
    expected = returns[review.split["test"].rows].mean()
    assert review.estimates.testing.estimate[0, 0] == pytest.approx(expected)


@pytest.mark.parametrize("learner", ["linear", "lightgbm"])
@pytest.mark.parametrize("method", ["cspi", "cspi-mt", "hcpi-t"])
@pytest.mark.parametrize("design", ["plain", "weights and clusters", "fitted propensity"])
@pytest.mark.slow
def test_test_side_outcomes_never_reach_selection(method, learner, design):
    rng = np.random.default_rng(0)
    arguments = trial(rows=2000) | {"guardrails": {"visits": rng.normal(size=2000)}}
    if design == "weights and clusters":
        arguments |= {"weight": rng.lognormal(size=2000), "cluster": rng.integers(0, 300, 2000)}
    if design == "fitted propensity":
        arguments |= {"propensity": "fit"}
    goal = cspi.Goal(guardrails=[cspi.Guardrail("visits", 0.3)])
    settings = {"method": method, "learner": learner, "goal": goal, "cutoffs": CUTOFFS}
    before = staged(arguments, **settings)

    test_rows = before.split["test"].rows
    for values in (arguments["outcome"], arguments["guardrails"]["visits"]):
        values[test_rows] = 1000 * rng.lognormal(size=len(test_rows))
    after = staged(arguments, **settings)
    assert_array_equal(after.estimates.forecast.estimate, before.estimates.forecast.estimate)
    assert_array_equal(after.selection.chosen, before.selection.chosen)
    assert after.selection.trace == before.selection.trace
    assert not np.allclose(after.estimates.testing.estimate, before.estimates.testing.estimate)


@pytest.mark.parametrize("method", ["cspi", "cspi-mt"])
@pytest.mark.parametrize(("effect_below", "first"), [(9, 0), (-9, 1)])
def test_a_cutoff_that_barely_has_the_rows_leads_only_if_no_other_is_promising(
    method, effect_below, first
):
    arguments = trial(effect=lambda _: effect_below) | {"score": np.zeros(4000)}
    tune = staged(arguments, method=method).split["tune"].rows
    treated = arguments["treatment"]
    few = np.concatenate([tune[treated[tune]][:4], tune[~treated[tune]][:4]])
    arguments["score"][few] = 1  # The test side can expect 16 rows of each arm.
    arguments["outcome"][few] += 90 * treated[few]

    selection = staged(arguments, method=method, cutoffs=[0, 1]).selection
    assert selection.pass_probability[1] == pytest.approx(0.5, abs=0.01)
    assert selection.chosen[0] == first


def test_the_settings_know_every_method():
    assert tuple(METHODS) == METHOD_NAMES
