"""Choosing the score and the treatment, as a caller sees it."""

import json

import numpy as np
import pandas as pd
import pytest

import cspi
from cspi import pipeline
from cspi.design.question import pose
from cspi.study.menus import MENU_WORLDS
from cspi.study.replicates import Cell, run_replicates
from cspi.study.summary import summarise

QUICK = {"learner": "linear", "options": cspi.Options(simulations=1000)}
METHODS = ["cspi", "cspi-mt", "full-band"]


def mailing(rows=6000, seed=0):
    """Mail pays where `new` is high, and a call pays for the north, but costs 1."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"new": rng.normal(size=rows), "x": rng.normal(size=rows)})
    frame["old"] = 0.3 * frame["new"] + rng.normal(size=rows)
    frame["region"] = rng.choice(["north", "south", "east"], rows)
    frame["arm"] = rng.choice(["nothing", "mail", "call"], rows, p=[0.4, 0.35, 0.25])
    effect = (frame["arm"] == "mail") * frame["new"] + (frame["arm"] == "call") * 2 * (
        frame["region"] == "north"
    )
    return frame.assign(
        y=frame["x"] + effect + rng.normal(size=rows), returns=rng.normal(size=rows)
    )


def experiment(frame=None, **settings):
    roles = {"score": "old", "treatment": "arm", "outcome": "y", "control": "nothing"}
    both = {"treated": ["mail", "call"], "cost": {"mail": 0, "call": 1}}
    roles |= {} if "treated" in settings else both
    return cspi.Experiment.from_frame(mailing() if frame is None else frame, **roles | settings)


@pytest.mark.parametrize("method", METHODS)
def test_a_better_score_and_arm_replace_todays(method):
    frame = mailing()
    rows = experiment(frame, challengers=["new"], covariates=["x"])
    decision = cspi.improve(rows, baseline=0, baseline_arm="call", method=method, **QUICK)
    assert (decision.rule.score, decision.rule.arm) == ("new", "mail")
    assert (decision.baseline_rule.score, decision.baseline_rule.arm) == ("old", "call")
    assert "with new >= " in decision.reason
    assert 'in place of those with old >= 0 (arm "call")' in decision.reason
    given = decision.assign(frame)
    assert given.tolist() == np.where(frame["new"] >= decision.cutoff, "mail", "nothing").tolist()
    assert decision.treated_share == pytest.approx((given == "mail").mean())
    assert decision.transitions[2, 1] == pytest.approx(
        ((frame["old"] >= 0) & (given == "mail")).mean()
    )
    assert {(curve.score, curve.arm) for curve in decision.curves} == {
        (score, arm) for score in ("old", "new") for arm in ("mail", "call")
    }


def test_a_keep_assigns_by_the_baseline():
    frame = mailing().assign(y=lambda rows: rows["x"] + 3 * (rows["arm"] == "call"))
    decision = cspi.improve(experiment(frame), baseline="all", baseline_arm="call", **QUICK)
    assert not decision.adopted
    assert set(decision.assign(frame)) == {"call"}


@pytest.mark.parametrize("method", METHODS)
def test_a_learnt_score_picks_whom_to_treat_and_with_what(method):
    frame = mailing()
    rows = experiment(frame, score=None, covariates=["new", "x", "region"])
    decision = cspi.improve(rows, baseline="none", learn_score=True, method=method, **QUICK)
    given = decision.assign(frame)
    assert decision.rule.learnt.name == decision.rule.score
    assert (given[(frame["region"] == "north") & (frame["new"] < 0.5)] == "call").mean() > 0.9
    assert (given[(frame["region"] == "south") & (frame["new"] > 1)] == "mail").mean() > 0.9
    assert set(list(decision.importance)[:2]) == {"new", "region"}
    assert decision.tuning is None

    later = experiment(mailing(seed=1), score=None, covariates=["new", "x", "region"])
    again = cspi.improve(later, baseline=decision.rule, learn_score=True, method=method, **QUICK)
    assert again.baseline_rule == decision.rule
    assert again.baseline_share == pytest.approx(decision.treated_share, abs=0.04)


@pytest.mark.parametrize("learner", ["linear", "lightgbm"])
@pytest.mark.slow
def test_test_side_outcomes_never_reach_the_learnt_score(learner):
    frame, settings = mailing(3000), {"covariates": ["new", "x", "region"], "strata": ["region"]}
    asked = {"baseline": "none", "learn_score": True}
    split = pipeline.split_rows(pose(experiment(frame, **settings), **asked))
    assert len(split["tune"].rows) == pytest.approx(1500, abs=10)

    def learnt(rows):
        changed = frame.assign(y=frame["y"].mask(frame.index.isin(rows), -3 * frame["y"]))
        return cspi.improve(experiment(changed, **settings), **asked, learner=learner).learnt

    assert learnt([]) == learnt(split["test"].rows) != learnt(split["tune"].rows[:50])


def test_a_stated_tune_share_is_kept_for_learning():
    asked = {"baseline": "none", "learn_score": True, "options": cspi.Options(tune_share=0.2)}
    assert pose(experiment(), **asked).question.options.tune_share == 0.2


def test_a_learnt_score_takes_unseen_labels_and_blanks_and_refuses_junk():
    rows = experiment(score=None, covariates=["new", "x", "region"])
    decision = cspi.improve(rows, baseline="none", learn_score=True, method="full-band")
    units = pd.DataFrame({"new": [3, None, "-3"], "x": 0, "region": ["west", " NORTH", None]})
    assert decision.assign(units).tolist()[:2] == ["mail", "call"]
    assert json.loads(decision.rule.learnt.text)["format"] == 1
    with pytest.raises(cspi.InputError, match=r'"new" is not a plain number.*position 1'):
        decision.assign(units.assign(new=[1, "high", 2]))


@pytest.mark.slow
def test_all_kinds_combine_with_the_other_settings():
    frame = mailing().assign(w=lambda rows: 1 + rows.index % 3, home=lambda rows: rows.index // 2)
    settings = {"weight": "w", "cluster": "home", "strata": ["region"], "guardrails": ["returns"]}
    rows = experiment(frame, challengers=["new"], covariates=["x", "region"], **settings)
    goal = cspi.Goal(max_share=0.4, guardrails=[cspi.Guardrail("returns", 0.2)])
    decision = cspi.improve(rows, baseline="none", learn_score=True, goal=goal, **QUICK)
    assert decision.adopted
    assert decision.treated_share <= 0.4
    assert all(bound.guardrails for bound in decision.tested)


@pytest.mark.parametrize("settings", [{}, {"strata": ["block"], "treated": "mail"}])
def test_threads_change_no_number(settings, monkeypatch):
    frame = mailing(3000).assign(block=lambda rows: rows.groupby("arm").cumcount() % 400)
    rows = experiment(frame, challengers=["new"], covariates=["x"], **settings)
    in_turn = cspi.improve(rows, baseline="all", baseline_arm="mail", **QUICK)
    monkeypatch.setattr("cspi.threads.ROWS_WORTH_THREADS", 0)
    together = cspi.improve(rows, baseline="all", baseline_arm="mail", **QUICK)
    assert in_turn.tested
    assert (together, together.curve.se.tolist()) == (in_turn, in_turn.curve.se.tolist())


def test_a_challenger_needs_overlap_only_where_it_disagrees_with_the_baseline():
    frame = (
        mailing()
        .query("arm != 'call'")
        .assign(new=lambda rows: rows["old"] + rows["new"].clip(-0.5, 0.5))
    )
    frame = frame.assign(arm=frame["arm"].mask(frame["old"] > 1.5, "mail"))
    rows = experiment(frame, treated="mail", challengers=["new"])
    decision = cspi.improve(rows, baseline=0, method="full-band", **QUICK)
    tested = [bound.cutoff for bound in decision.tested if bound.score == "new"]
    assert 0.9 < max(tested) < 1.1


def test_each_arm_has_its_own_stated_or_fitted_chance():
    frame = mailing(9000)
    chances = np.where((frame["x"] > 0).to_numpy()[:, None], [0.2, 0.6, 0.2], [0.6, 0.1, 0.3])
    arm = (np.random.default_rng(1).random((9000, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    frame = frame.assign(
        arm=np.array(["nothing", "mail", "call"])[arm], y=frame["x"] + (arm == 2) * 1.5
    )
    frame = frame.assign(p=chances[:, 1], q=chances[:, 2], high=frame["x"] > 0)
    for propensity in ({"mail": "p", "call": "q"}, "fit"):
        rows = experiment(frame, propensity=propensity, covariates=["high"])
        decision = cspi.improve(rows, baseline="none", cutoffs=["all"], method="full-band", **QUICK)
        assert [curve.gain[0] for curve in decision.curves] == pytest.approx([0, 0.5], abs=0.07)


def test_a_health_finding_names_its_arm():
    frame = mailing()
    frame = frame[(frame["arm"] != "call") | (frame["x"] > 0)]
    with pytest.raises(cspi.InputError, match=r'^Arm "call": The covariate "x" predicts'):
        cspi.improve(experiment(frame, covariates=["x"]), baseline="none", **QUICK)


@pytest.mark.parametrize(
    ("settings", "asked", "words"),
    [
        ({}, {"baseline": 0}, "Say with baseline_arm"),
        ({}, {"baseline": 0, "baseline_arm": "nothing"}, "must be a treated arm"),
        ({"cost": {"mail": 1}}, {}, 'given for the arms "mail", not "mail", "call"'),
        ({"propensity": "x"}, {}, "each of several arms has its own chance"),
        ({"propensity": {"mail": 0.7, "call": 0.6}}, {}, "adds up to more than 1"),
        ({"treated": ["mail", "Mail "]}, {}, "treated names twice"),
        ({"treated": list("abcdefghi")}, {}, "the limit is 8"),
        ({"challengers": list("abcdefghij")}, {}, "the limit is 9"),
        ({"score": None}, {}, "There is no score"),
        ({"score": None}, {"learn_score": True}, "needs covariates"),
        ({"score": None, "covariates": ["x"]}, {"learn_score": True, "baseline": 1}, "none or all"),
    ],
)
def test_a_question_that_cannot_be_asked_is_refused(settings, asked, words):
    with pytest.raises(cspi.InputError, match=words):
        cspi.improve(experiment(mailing(300), **settings), **{"baseline": "none"} | asked)


def test_plan_says_that_it_cannot_forecast_these():
    with pytest.raises(cspi.InputError, match="not for challengers, several arms"):
        cspi.plan(experiment(mailing(300)), baseline="none")


@pytest.mark.parametrize(
    "name", ["challenger-null", "arms-revenue", "learnt-null", "together-cost"]
)
@pytest.mark.slow
def test_harm_stays_within_gamma(name):
    world, cells = MENU_WORLDS[name], [Cell(method, True, 0.2) for method in METHODS]
    world = type(world)(**vars(world) | {"options": cspi.Options(simulations=500, folds=2)})
    notes = run_replicates(world, cells, range(40), learner="linear", seed=0)
    for result in summarise(world, cells, notes):
        assert result.harm_rate <= 0.2 + 3 * (0.2 * 0.8 / 40) ** 0.5
