import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import cspi
from cspi.inference.screening import Exclusion
from tests.support.dense import Dense
from tests.support.experiments import staged, tiny_cases, trial


def assignment_units(dense):
    """Units × rows: a cluster in one arm is a unit, and so is each row of any other."""
    units = []
    for members in dense.members:
        rows = np.flatnonzero(members)
        one_arm = len(set(dense.treated[rows])) == 1
        units += [members] if one_arm else list(np.eye(len(members))[rows])
    return np.array(units)


def harmful_skew(cubes, squares):
    return np.clip(cubes / np.where(squares > 0, squares, 1) ** 1.5, -1.5, 0)


def loss_size(values, deviations):
    losses = -values[values < 0]
    if not len(losses):
        return 0.0
    mean = np.average(losses, weights=losses**2)
    return mean + deviations * np.average((losses - mean) ** 2, weights=losses**2) ** 0.5


@settings(max_examples=200)
@given(tiny_cases())
@pytest.mark.slow
def test_the_large_loss_matches_the_dense_calculation(case):
    arguments, question = case
    guard = staged(arguments, method="full-band", **question).estimates.testing.guard
    dense = Dense(arguments, **question)
    counted = dense.weight > 0
    for column in np.flatnonzero(dense.moves[counted].any(axis=0)):
        moves = dense.moves[:, column]
        on_side = dense.treated_at_baseline == (moves.sum() < 0)
        side = (np.sign(moves.sum()) * dense.weight * dense.psi)[on_side & counted]
        moved = dense.members @ dense.moved(dense.psi)[:, column]
        gains_here = np.sum(np.maximum(moved, 0) ** 2) / np.count_nonzero(moves[counted])
        gains_there = np.mean(np.maximum(side, 0) ** 2)
        scale = (gains_here / gains_there) ** 0.5 if gains_here < gains_there else 1
        large = max(loss_size(moved, 3), scale * loss_size(side, 1)) / dense.weight.sum()
        assert guard.large_loss[0, column] == pytest.approx(large, rel=1e-5, abs=1e-6)


@settings(max_examples=200)
@given(tiny_cases())
@pytest.mark.slow
def test_the_guard_matches_the_dense_calculation(case):
    arguments, question = case
    evidence = staged(arguments, method="full-band", **question).estimates.testing
    dense, guard = Dense(arguments, **question), evidence.guard
    e, units = dense.e, assignment_units(dense)

    redrawn = units @ dense.moved(dense.residual / np.sqrt(e * (1 - e)))
    pooled = dense.covariance(dense.effect) + redrawn.T @ redrawn / dense.weight.sum() ** 2
    assert_allclose(guard.pooled_covariance, pooled, atol=1e-9)

    cubes = (units @ dense.moved(dense.residual * np.cbrt(1 / e**2 - 1 / (1 - e) ** 2))) ** 3
    skew = harmful_skew(cubes.sum(axis=0), (redrawn**2).sum(axis=0))
    assert_allclose(guard.pooled_skew[0], skew, atol=1e-7)
    own = dense.members @ dense.moved(dense.psi)
    own_skew = harmful_skew((own**3).sum(axis=0), (own**2).sum(axis=0))
    assert_allclose(guard.own_skew[0], own_skew, atol=1e-7)

    variance = (dense.members @ dense.moved(np.where(dense.treated, 1 / e, 1 / (1 - e)))) ** 2
    moves = dense.moves.any(axis=0)
    freedom = variance.sum(axis=0)[moves] ** 2 / (variance**2).sum(axis=0)[moves]
    assert_allclose(guard.degrees_of_freedom[moves], freedom)

    if arguments["cluster"] is not None:
        touched = [dense.members @ dense.moved(dense.treated == arm) != 0 for arm in (0, 1)]
        assert_array_equal(evidence.sums.guard.clusters_by_arm, np.sum(touched, axis=1))


@pytest.mark.slow
def test_a_rare_guardrail_at_its_margin_passes_too_often_only_without_the_guard():
    """Both arms are the same size, so only the guardrail's own skew shows the danger."""
    gamma, margin, replicates = 0.025, 0.02, 1000
    goal = cspi.Goal(guardrails=[cspi.Guardrail("complaint", margin, lower_is_better=True)])
    z, guarded, plain = stats.norm.isf(gamma), 0, 0
    for seed in range(replicates):
        arguments = trial(rows=1000, seed=seed)
        harmed = np.random.default_rng([3, seed]).random(1000) < margin * arguments["treatment"]
        arguments |= {"guardrails": {"complaint": harmed}, "predictions": (np.zeros(1000),) * 2}
        review = staged(arguments, method="full-band", cutoffs=["all"], goal=goal)
        evidence = review.estimates.testing
        guarded += evidence.lower_bounds(z, np.array([0]))[1, 0] > -margin
        plain += evidence.estimate[1, 0] - z * evidence.se[1, 0] > -margin
    allowed = gamma + 3 * (gamma * (1 - gamma) / replicates) ** 0.5
    assert guarded / replicates <= allowed < plain / replicates


def test_a_cost_taken_off_the_outcome_is_guarded_like_a_stated_one():
    rng = np.random.default_rng(0)
    arguments = trial(share=0.1) | {"covariates": None}
    treated = arguments["treatment"]
    spend = (rng.random(4000) < 0.02 + 0.06 * treated) * rng.lognormal(3, 1, 4000)

    def bounds(**columns):
        review = staged(arguments | columns, method="full-band", baseline="all", cutoffs=[0, 1, 3])
        return review.estimates.testing.lower_bounds(2.0, np.arange(3))

    assert_allclose(bounds(outcome=spend - 2 * treated), bounds(outcome=spend, cost=2))


def test_the_guard_never_narrows_a_bound_and_costs_little_on_ample_data():
    evidence = staged(trial(rows=20_000), method="full-band", cutoffs=[-1, 0, 1]).estimates.testing
    margins = evidence.estimate - evidence.lower_bounds(2.0, np.arange(3))
    assert np.all(margins >= 2 * evidence.se)
    assert np.all(margins <= 2.06 * evidence.se)


@pytest.mark.parametrize(
    ("change", "cutoff", "reason"),
    [
        ({}, 5.0, Exclusion.MOVES_NO_ROW),
        ({}, 1.99, Exclusion.FEW_ROWS),
        ({"cluster": np.arange(4000) % 4}, 0.0, Exclusion.FEW_CLUSTERS),
        ({"outcome": np.arange(4000) < 9}, 0.0, Exclusion.FEW_EVENTS),
        ({"outcome": np.arange(4000) >= 9}, 0.0, Exclusion.FEW_EVENTS),
    ],
)
def test_cutoffs_with_too_little_behind_them_are_left_out(change, cutoff, reason):
    review = staged(trial() | change, method="full-band", cutoffs=[cutoff])
    assert review.estimates.testing.excluded == {0: reason}
    assert not len(review.selection.chosen)


def test_turning_the_guard_off_gives_the_papers_bound_and_a_warning():
    experiment = cspi.Experiment(**trial())
    options = cspi.Options(guard=False)
    decision = cspi.improve(
        experiment, baseline="none", method="cspi", cutoffs=[0], learner="linear", options=options
    )
    test = decision.tuning.test
    assert decision.lower_bound == pytest.approx(test.gain[0] - stats.norm.ppf(0.95) * test.se[0])
    assert "no small-sample guard" in decision.warnings[0]
