"""The mean outcome under today's rule, which a gain is set against."""

import numpy as np
import pytest

import cspi


def level(shift=10.0, overlap=True, **settings):
    """Treatment adds 8 × score, and is likelier where the score is high."""
    rng = np.random.default_rng(0)
    score = rng.random(20_000)
    chance = np.where(score < 0.9, 0.2 + 0.6 * score, 0.8 * overlap)
    treatment = rng.random(len(score)) < chance
    outcome = shift + 8 * score * treatment + rng.normal(size=len(score))
    rows = cspi.Experiment(
        score=score, treatment=treatment, outcome=outcome, propensity=chance, cost=3
    )
    quick = {"learner": "linear", "options": cspi.Options(simulations=200)}
    return cspi.improve(rows, **quick, **settings).baseline_outcome


@pytest.mark.parametrize(("baseline", "truth"), [("none", 10), (0.5, 13), ("all", 14)])
def test_it_is_the_outcome_that_the_baseline_gives_before_cost(baseline, truth):
    assert level(baseline=baseline) == pytest.approx(truth, abs=0.1)


def test_it_is_not_turned_when_lower_is_better():
    goal = cspi.Goal(lower_is_better=True)
    assert level(baseline="none", goal=goal) == pytest.approx(10, abs=0.1)


def test_there_is_none_near_zero_or_where_some_units_never_had_todays_arm():
    assert level(shift=0, baseline="none") is None
    assert level(overlap=False, baseline=0.5) is None
