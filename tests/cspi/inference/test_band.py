import numpy as np
import pytest
from scipy import stats

from cspi.inference.band import critical_value, draw_errors


def simulated(covariance, gamma=0.05, simulations=200_000, metrics=1):
    errors = draw_errors(np.array(covariance), metrics, simulations, np.random.default_rng(0))
    return critical_value(errors.max(axis=0), len(covariance), gamma)


def test_one_bound_takes_exactly_the_normal_quantile():
    assert simulated([[4.0]], simulations=1000) == pytest.approx(stats.norm.ppf(0.95), abs=1e-12)


@pytest.mark.parametrize("metrics", [1, 2])
def test_independent_bounds_take_sidaks_value(metrics):
    z = simulated(np.diag([1.0, 9, 0.01, 4]), gamma=0.2, metrics=metrics)
    assert z == pytest.approx(stats.norm.ppf(0.8**0.25), abs=0.01)


def test_nested_cutoffs_are_covered_together_at_the_stated_rate():
    steps = np.arange(1.0, 7)
    covariance = np.minimum.outer(steps, steps)
    covered = stats.multivariate_normal(cov=covariance, seed=0).cdf(
        simulated(covariance) * steps**0.5
    )
    assert covered == pytest.approx(0.95, abs=0.002)


def test_copies_and_cutoffs_without_variance_cost_nothing():
    singular = [[1.0, 1, 0], [1, 1, 0], [0, 0, 0]]
    assert simulated(singular) == pytest.approx(stats.norm.ppf(0.95), abs=0.01)


def test_a_gamma_too_small_for_the_draws_falls_back_on_bonferroni():
    z = simulated(np.ones((3, 3)), gamma=1e-6, simulations=10_000)
    assert z == pytest.approx(stats.norm.isf(1e-6 / 3))
