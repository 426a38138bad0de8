"""Rules on other scores, with several arms or a learnt score, from a review to the next."""

import io
import json
import math
from dataclasses import replace
from itertools import count

import numpy as np
import pandas as pd
import pytest

from cspi.errors import InputError
from cspi.flows.cli import assign, rollout
from cspi.flows.review import review
from cspi.tasks.config.checked import Config
from cspi.tasks.review.reproduction import reproduce
from cspi.tasks.rollout import handlers
from cspi.tasks.rollout.gate import actions, budget
from cspi.tasks.rollout.gate.baseline import against_production
from cspi.tasks.rollout.gate.conditions import objections
from cspi.tasks.rollout.gate.submission import read_submission
from cspi.tasks.rollout.journal.events import to_text
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.rollout.ramp import checking
from cspi.tasks.rollout.serving.plans import live_plan
from tests.support.plans import ARMS, shop_trial, shoppers, with_sales
from tests.support.policies import OVERRIDE, OWNER, invoke, new_name, registered, served

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("local_store")]

SETTINGS = {
    "score": "old",
    "treatment": "offer",
    "control": "none",
    "treated": "mail",
    "outcome": "sales",
    "unit_id": "id",
    "baseline": "none",
    "method": "full-band",
    "learner": "linear",
    "rollout": {"stages": [0.3, 1.0], "holdout": 0.3},
}
SEVERAL = {"treated": ["mail", "call"], "cost": {"mail": 0.1, "call": 0.2}}
LEARNT = SEVERAL | {"score": None, "learn_score": True, "covariates": ["new", "town", "age"]}


class Shop:
    """One policy, and the files that its commands read."""

    def __init__(self, folder, **settings):
        self.folder, self.policy, self.seeds = folder, new_name(), count(1)
        self.config = Config(SETTINGS | {"policy": self.policy, "data": "unread.csv"} | settings)

    @property
    def state(self):
        return Journal(self.policy).state

    def file(self, rows):
        rows.to_csv(path := self.folder / f"{next(self.seeds)}.csv", index=False)
        return str(path)

    def review(self, rows, scheduled=False, **settings):
        config = self.config.changed(data=self.file(rows), **settings)
        return read_submission(review(config, scheduled=scheduled).run_id)

    def broken(self, submission):
        return [objection.condition for objection in objections(submission, self.state)]

    def assign(self, units):
        done = invoke(assign, self.file(units), "--policy", self.policy)
        return pd.read_csv(io.StringIO(done.stdout), keep_default_na=False), done.stderr

    def log(self, effect=1.0, rows=5_000):
        units = shoppers(rows, seed := next(self.seeds))
        log = units.join(live_plan(self.state).assign(units))
        arm = log["arm"] if "arm" in log else np.where(log["treatment"], "mail", "none")
        return with_sales(log, arm, seed, effect)

    def compare(self, log):
        inquiry = checking.open_inquiry(self.state, {"data": self.file(log)})
        return inquiry, checking.compare(self.state, inquiry)

    def check(self, log):
        return checking.record_verdict(Journal(self.policy), *self.compare(log), OWNER)

    def start(self, submission, signature=OWNER):
        return actions.start(Journal(self.policy), submission, signature)


@pytest.fixture
def shop(servers, tmp_path):
    return lambda **settings: Shop(tmp_path, **settings)


def true_gain(plan, cost):
    units = shoppers(100_000, seed=99)
    old, new = (
        with_sales(units, arm := rule.assign(units))["sales"] - arm.map(cost).fillna(0)
        for rule in (plan.old, plan.new)
    )
    return (new - old).mean()


def assert_reads(check, truth):
    reading = check.readings[0]
    assert abs(reading.estimate - truth) < reading.upper_bound - reading.lower_bound < 0.5


@pytest.mark.usefixtures("over_http")
def test_a_challenger_replaces_the_score_in_production_and_is_rolled_back(shop):
    shop = shop(baseline=0.0, challengers=["new"], schedule={"reviews": 4})
    handlers.configure(shop.config, OWNER)
    units = shoppers(300, seed=50)
    before = shop.assign(units)[0].drop(columns="assigned_at")

    adoption = shop.review(shop_trial(arms=ARMS[:2]), scheduled=True)
    decision = adoption.record.decision
    assert (decision.rule.score, decision.baseline_rule.score) == ("new", "old")
    assert json.loads(to_text(shop.start(adoption)))["format"] == 2
    log, said = shop.assign(units)
    ramped = log["group"] == "candidate"
    assert (log["treatment"] == (decision.assign(units) == "mail"))[ramped].all()
    assert (log["treatment"] == (units["old"] >= 0))[log["group"] == "production"].all()
    assert "drifted" not in said
    for score in ("old", "new"):
        assert f"those with {score}" in shop.assign(units.assign(**{score: 50}))[1]

    truth = true_gain(live_plan(shop.state), {})
    stage = shop.log()
    assert shop.compare(stage)[1].contrast.rows == stage["propensity"].between(0.2, 0.8).sum()
    check = shop.check(stage)
    assert check.verdict == "advance"
    assert_reads(check, truth)
    handlers.promote(shop.policy, OWNER)
    assert shop.assign(units[["id", "new"]])[0]["plan"][0] == "rollout-1"

    logged = {"treatment": "treatment", "treated": None, "control": None}
    following = shop.review(shop.log(), scheduled=True, propensity="propensity", **logged)
    assert following.record.decision.baseline_rule.key == decision.rule.key
    assert (following.record.budget.looks, shop.broken(following)) == (1, ["adopted"])
    assert shop.state.accounts.keys() == {0.0, decision.rule.key}
    unedited = budget.as_scheduled(shop.config.changed(challengers=None), shop.state)
    assert unedited.columns.challengers == ("new",)
    on_the_old_score = shop.config.changed(baseline=decision.cutoff)
    assert shop.state.account_key(on_the_old_score.baseline_rule) == decision.cutoff

    handlers.roll_back(shop.policy, OWNER)
    assert shop.assign(units)[0].drop(columns="assigned_at").equals(before)
    assert registered(shop.policy) == {"live": "rollout-0", "production": "rollout-0"}
    assert shop.broken(adoption) == ["rolled back"]


def test_a_learnt_rule_is_served_exactly_and_is_the_next_review_s_baseline(shop):
    shop = shop(**LEARNT, learner="lightgbm", schedule={"reviews": 2})
    adoption = shop.review(shop_trial(), scheduled=True)
    decision = adoption.record.decision
    shop.start(adoption)
    truth = true_gain(live_plan(shop.state), SEVERAL["cost"])
    check = shop.check(shop.log())
    assert check.verdict == "advance"
    assert_reads(check, truth)
    handlers.promote(shop.policy, OWNER)

    units = shoppers(400, seed=50).drop(columns="old")
    units.loc[:20, "town"] = "Oban"
    expected = decision.assign(units)
    assert set(expected) == set(ARMS)
    log, said = shop.assign(units)
    by_model = pd.DataFrame(served(shop.policy, json.loads(units.to_json(orient="records"))))
    assert by_model["arm"].tolist() == log["arm"].tolist()
    assert (log["arm"] == expected)[log["group"] == "production"].all()
    assert "drift" not in said
    assert "drifted" in shop.assign(units.assign(town="007"))[1]
    digits = (units["town"] == "007").to_numpy()
    assert shop.assign(units[digits])[0]["arm"].tolist() == log["arm"][digits].tolist()
    with pytest.raises(InputError, match=r'"age" is not a number .*in 400 rows \(rows 2,'):
        shop.assign(units.assign(age="old"))
    status = invoke(rollout, "status", "--policy", shop.policy).stdout
    assert "Reads:      new, town, age" in status
    assert '10% of units get each of "none", "mail", "call"' in status
    assert len(invoke(rollout, "history", "--policy", shop.policy, "--json").stdout) < 10_000

    before = shop.log(effect=-1.0)
    with pytest.raises(InputError, match="Say with --arm"):
        actions.halt(Journal(shop.policy), OWNER, "all")
    actions.halt(Journal(shop.policy), OWNER, "all", "CALL")
    during = shop.log(rows=1_000).eval("sales = sales + 100")
    assert set(during["arm"]) == {"call"}
    actions.resume(Journal(shop.policy), OWNER)

    logged = {"treatment": "arm", "propensity": "propensity", "learner": "linear"}
    following = shop.review(pd.concat([before, during]), True, covariates=["new"], **logged)
    record = following.record
    assert record.decision.baseline_rule == decision.rule
    assert (record.data.rows_used, record.data.halted_rows) == (5_000, 1_000)
    assert "1,000 rows logged during a halt" in " ".join(record.data.notes)
    assert reproduce(record).matches
    assert shop.start(following).overridden == ()
    assert shop.check(shop.log()).verdict == "rollback"


def test_a_second_arm_joins_a_policy_and_takes_over_with_no_control_in_the_log(shop):
    shop = shop(baseline="all", rollout={"stages": [0.3, 1.0]})
    actions.configure(Journal(shop.policy), shop.config, OWNER)
    several = shop.config.changed(**SEVERAL, baseline="production", cutoffs=["all"])
    with pytest.raises(InputError, match="say which with --baseline-arm"):
        against_production(several, shop.state)
    shop.config = several.changed(baseline_arm="mail")
    actions.configure(Journal(shop.policy), shop.config, OWNER)
    adoption = shop.review(shop_trial(rows=8_000))
    assert shop.start(adoption).candidate.key == "all:call"

    log = shop.log(rows=12_000)
    assert set(log["arm"]) == {"mail", "call"}
    with pytest.raises(InputError, match="not the log of"):
        shop.check(log.assign(arm="call"))
    truth = true_gain(live_plan(shop.state), SEVERAL["cost"])
    assert_reads(shop.check(log), truth)
    actions.promote(Journal(shop.policy), OVERRIDE)

    assert against_production(shop.config, shop.state)["baseline_arm"] == "call"
    assert shop.state.account(shop.state.production) is None
    mail_alone = shop.config.changed(treated="mail", cost=None, baseline_arm=None)
    with pytest.raises(InputError, match="does not name that arm"):
        against_production(mail_alone, shop.state)
    two_arms = replace(adoption.record.decision, labels=ARMS[:2])
    assert "arms" in shop.broken(
        replace(adoption, record=replace(adoption.record, decision=two_arms))
    )
    assert {"baseline", "change"} <= set(shop.broken(adoption))


def test_a_halt_to_all_gives_the_arm_that_was_meant_whatever_is_configured_meanwhile(tmp_path):
    shop = Shop(tmp_path, baseline=0.0)
    journal = Journal(shop.policy)

    def everyone_gets():
        return live_plan(shop.state).answer(None, {}).arm

    actions.configure(journal, shop.config, OWNER)
    with pytest.raises(InputError, match=r'one treatment.*"call"'):
        actions.halt(journal, OWNER, "all", "call")
    actions.halt(journal, OWNER, "all", "Mail")
    assert everyone_gets() == "mail"
    with_calls = shop.config.changed(treated=["call", "mail"], baseline_arm="mail")
    actions.configure(journal, with_calls, OWNER)
    assert everyone_gets() == "mail"
    actions.halt(journal, OWNER, "all", "call")
    actions.configure(journal, shop.config, OWNER)
    assert everyone_gets() == "call"
    for arm in ("mail", "call"):
        actions.configure(journal, shop.config.changed(treated=arm), OWNER)
        actions.halt(journal, OWNER, "all", arm)
        assert everyone_gets() == arm
    assert actions.halt(journal, OWNER, "all") is None


def test_the_gate_refuses_a_doubt_unless_it_is_overridden(adoption):
    decision = replace(adoption.record.decision, doubts=("Rows were lost.",))
    doubted = replace(adoption, record=replace(adoption.record, decision=decision))
    (objection,) = objections(doubted, Journal(adoption.policy).state)
    assert "Rows were lost." in objection.reason
    assert actions.start(Journal(adoption.policy), doubted, OVERRIDE).overridden == ("doubts",)


@pytest.mark.parametrize(
    ("file", "settings", "arm"),
    [
        (
            "hillstrom.csv",
            {"score": "history", "treatment": "treatment", "outcome": "visit"}
            | {"control": "No E-Mail", "treated": ["Mens E-Mail", "Womens E-Mail"]},
            "Mens E-Mail",
        ),
        (
            "social_pressure.csv.gz",
            {"score": "yob", "treatment": "treatment", "outcome": "voted", "cluster": "hh_id"}
            | {"control": "Control", "treated": ["Civic Duty", "Hawthorne", "Self", "Neighbors"]},
            "Neighbors",
        ),
    ],
)
def test_one_review_of_a_real_experiment_picks_its_best_arm_and_passes_the_gate(
    shop, shared_data, file, settings, arm
):
    shop = shop(**settings, data=str(shared_data / file), unit_id=None)
    adoption = read_submission(review(shop.config).run_id)
    started = shop.start(adoption)
    assert (started.candidate.arm, started.overridden) == (arm, ())
    assert started.production.cutoff == math.inf


def test_the_gate_refuses_a_learnt_rule_whose_log_could_not_be_written(tmp_path):
    shop = Shop(tmp_path, **LEARNT | {"covariates": ["new", "Plan", "age"]})
    adoption = shop.review(shop_trial().rename(columns={"town": "Plan"}))
    (objection,) = objections(adoption, shop.state)
    assert (objection.condition, '"Plan"' in objection.fault) == ("columns", True)
