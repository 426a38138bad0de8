"""Challengers, several arms and learnt scores, against one dense matrix of rows × rules."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import cspi
from cspi import pipeline
from cspi.design.question import pose
from cspi.estimation.learning import with_learnt_score
from tests.support.experiments import CUTOFFS


@st.composite
def cases(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    arms, rows = draw(st.integers(2, 4)), draw(st.integers(16, 50))
    chances = draw(
        st.sampled_from([None, rng.dirichlet([3] * arms), rng.dirichlet([3] * arms, rows)])
    )
    arguments = {
        "score": rng.integers(0, 5, rows).astype(float),
        "challengers": {
            f"c{at}": rng.integers(0, 4, rows) for at in range(draw(st.integers(arms == 2, 2)))
        },
        "treatment": rng.permutation(np.maximum(np.arange(rows) % (arms + 1) - 1, 0)),
        "treated": list(range(1, arms)),
        "control": 0,
        "outcome": rng.lognormal(size=rows),
        "predictions": list(rng.normal(size=(arms, rows))),
        "propensity": None if chances is None else dict(enumerate(chances.T)),
        "weight": draw(st.sampled_from([None, rng.lognormal(size=rows)])),
        "cluster": draw(st.sampled_from([None, rng.integers(0, 9, rows), np.arange(rows) // 2])),
        "cost": {
            arm: draw(st.sampled_from([0.0, 0.4, rng.random(rows)])) for arm in range(1, arms)
        },
    }
    asked = {
        "baseline": draw(CUTOFFS),
        "baseline_arm": draw(st.integers(1, arms - 1)),
        "cutoffs": draw(st.lists(CUTOFFS, min_size=1, max_size=4)),
        "goal": cspi.Goal(treat_below=draw(st.booleans()), lower_is_better=draw(st.booleans())),
        "method": "full-band",
    }
    return arguments, asked


class Dense:
    """Everything from each row's doubly robust score of its outcome under each arm."""

    def __init__(self, arguments, question, rows=slice(None)):
        self.arm, count = arguments["treatment"], len(arguments["treatment"])
        self.weight = np.ones(count) if arguments["weight"] is None else arguments["weight"]
        stated = arguments["propensity"] or dict(enumerate(np.bincount(self.arm, self.weight)))
        self.chance = np.array([np.broadcast_to(each, count) for each in stated.values()])
        self.chance = self.chance / self.chance.sum(axis=0)
        sign, predicted = (
            -1 if question.goal.lower_is_better else 1,
            np.array(arguments["predictions"]),
        )
        self.residual = sign * (arguments["outcome"] - predicted[self.arm, range(count)])
        cost = np.array([np.broadcast_to(each, count) for each in (0, *arguments["cost"].values())])
        was_in = self.arm == np.arange(len(cost))[:, None]
        score = sign * predicted - cost + was_in * self.residual / self.chance

        units = pd.DataFrame({"score": arguments["score"], **arguments["challengers"]})
        self.today = given_by(question.candidates.baseline_rule, units)
        self.given = np.array([given_by(rule, units) for rule in question.candidates.rules])
        self.gains = (score[self.given, range(count)] - score[self.today, range(count)])[:, rows]
        cluster = np.arange(count) if arguments["cluster"] is None else arguments["cluster"]
        self.weight, cluster = self.weight[rows], cluster[rows]
        self.members = (np.unique(cluster)[:, None] == cluster) * self.weight

    def assert_agrees(self, evidence):
        mean = np.average(self.gains, axis=1, weights=self.weight)
        influence = self.members @ (self.gains.T - mean) / self.weight.sum()
        np.testing.assert_allclose(evidence.estimate[0], mean, atol=1e-9)
        np.testing.assert_allclose(evidence.covariance, influence.T @ influence, atol=1e-9)


def given_by(rule, units):
    if rule.learnt:
        score, best = rule.learnt.evaluate(units)
        return (score >= rule.cutoff) * (best + 1)
    score = units[rule.score].to_numpy()
    below = rule.treat_below and np.isfinite(rule.cutoff)
    return (score <= rule.cutoff if below else score >= rule.cutoff) * (rule.arm or 0)


def posed(arguments, asked):
    problem = pose(cspi.Experiment(**arguments), **asked)
    return problem, pipeline.fit_nuisances(problem, pipeline.split_rows(problem), "linear")


@given(cases())
@pytest.mark.slow
def test_gains_covariance_and_shares_match_the_dense_calculation(case):
    problem, nuisances = posed(*case)
    assume(not problem.assignment.gaps)
    evidence, dense = (
        pipeline.sum_sides(problem, nuisances).overall,
        Dense(case[0], problem.question),
    )
    dense.assert_agrees(evidence)
    shares = np.average(dense.given > 0, axis=1, weights=dense.weight)
    np.testing.assert_allclose(problem.question.treated_share, shares, atol=1e-9)
    losses = np.maximum(-dense.members @ dense.gains.T, 0)
    np.testing.assert_allclose(
        evidence.sums.guard.moved_tails.losses[0, 0], (losses**2).sum(0), atol=1e-7
    )


@given(cases())
@pytest.mark.slow
def test_the_guard_takes_a_move_as_a_two_arm_experiment(case):
    arguments, asked = case[0] | {"cluster": None}, case[1]
    problem, nuisances = posed(arguments, asked)
    assume(not problem.assignment.gaps)
    guard, dense = (
        pipeline.sum_sides(problem, nuisances).overall.sums.guard,
        Dense(arguments, problem.question),
    )
    rows = range(len(dense.arm))
    start, end = dense.chance[dense.today, rows], dense.chance[dense.given, rows]
    compared = (dense.given != dense.today) & (
        (dense.arm == dense.today) | (dense.arm == dense.given)
    )
    residual, stands_for = dense.residual * dense.weight, compared / (start + end)
    squares = stands_for * residual**2 * (1 / end + 1 / start)
    cubes = stands_for * residual**3 * (1 / end**2 - 1 / start**2)
    np.testing.assert_allclose(guard.pooled_squares, squares.sum(axis=1), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(guard.pooled_cubes, cubes.sum(axis=1), rtol=1e-7, atol=1e-7)


@given(cases())
@pytest.mark.slow
def test_a_learnt_score_is_summed_with_the_other_rules_on_the_test_side(case):
    arguments, asked = case[0], case[1] | {"learn_score": True}
    problem, nuisances = posed(arguments, asked)
    assume(len(nuisances["test"].side.rows) and not problem.assignment.gaps)
    estimates = pipeline.sum_sides(problem, nuisances, "linear")
    question = with_learnt_score(
        problem, nuisances["tune"], nuisances["test"].side, "linear"
    ).question
    Dense(arguments, question, nuisances["test"].side.rows).assert_agrees(estimates.overall)
