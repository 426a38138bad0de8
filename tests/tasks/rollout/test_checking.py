"""The ramp, with the journal alone: `test_registry.py` follows it into the aliases."""

import numpy as np
import pandas as pd
import pytest

from cspi.errors import InputError
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.rollout.gate import actions
from cspi.tasks.rollout.journal.events import to_text
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.rollout.ramp import checking
from cspi.tasks.rollout.serving.plans import live_plan
from cspi.tasks.runtime.failures import RefusedError
from tests.support.policies import OVERRIDE, OWNER, config_of, customers, stage_log, with_spend

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("local_store")]


@pytest.fixture
def policy(adoption):
    actions.start(Journal(adoption.policy), adoption, OWNER, RolloutRules(stages=(0.1, 0.5, 1.0)))
    return adoption.policy


@pytest.fixture
def compared(tmp_path):
    def compare(policy, log, **settings):
        log.to_csv(tmp_path / "log.csv", index=False)
        journal = Journal(policy)
        inquiry = checking.open_inquiry(journal.state, {"data": tmp_path / "log.csv", **settings})
        return journal, inquiry, checking.compare(journal.state, inquiry)

    return compare


@pytest.fixture
def check(compared):
    return lambda *args, **settings: checking.record_verdict(
        *compared(*args, **settings), Signature()
    )


def test_a_good_cutoff_advances_to_everyone_and_only_then_is_promoted(policy, check):
    for seed, share in [(1, 0.1), (2, 0.5)]:
        with pytest.raises(RefusedError, match="must reach 100%"):
            actions.promote(Journal(policy), OWNER)
        event = check(policy, stage_log(policy, seed=seed))
        assert (event.verdict, event.share) == ("advance", share)
        assert event.readings[0].lower_bound < 0.5 < event.readings[0].upper_bound
    with pytest.raises(RefusedError, match="nothing to compare"):
        check(policy, stage_log(policy, seed=3))
    actions.promote(Journal(policy), OWNER)
    assert Journal(policy).state.production.cutoff == 0.5


def test_a_harmful_cutoff_is_rolled_back(policy, check):
    event = check(policy, stage_log(policy, effect=-1.0))
    assert "worsens spend" in event.reason
    assert live_plan(Journal(policy).state).name == "rollout-0"
    assert actions.roll_back(Journal(policy), OWNER) is None


def test_with_a_holdout_the_last_stage_can_still_be_rolled_back(adoption, check):
    actions.start(
        Journal(adoption.policy), adoption, OWNER, RolloutRules(stages=(1.0,), holdout=0.2)
    )
    assert check(adoption.policy, stage_log(adoption.policy)).verdict == "hold"
    assert check(adoption.policy, stage_log(adoption.policy, effect=-1.0)).verdict == "rollback"


def test_few_rows_hold_and_each_new_check_is_counted(policy, check):
    log = stage_log(policy, rows=80)
    for rows, checks in [(60, 1), (60, 1), (80, 2)]:
        assert check(policy, log.head(rows)).verdict == "hold"
        assert Journal(policy).state.ramp.checks == checks


def test_an_earlier_stage_s_log_is_refused_or_set_aside(policy, check, compared):
    first = stage_log(policy)
    check(policy, first)
    with pytest.raises(InputError, match=r"No row is from the present stage.*restarted"):
        check(policy, first.head(5_000))
    with pytest.raises(InputError, match=r"not the log of rollout-1/stage-2.*rows \(rows"):
        check(policy, first.drop(columns="plan"), treatment="treatment")
    second = stage_log(policy, seed=2)
    _, _, comparison = compared(policy, pd.concat([first, second]))
    assert comparison.contrast.rows == (second["risk"] >= 0.5).sum()
    assert comparison.warnings == (
        "6,000 rows of other plans than rollout-1/stage-2 were set aside.",
    )


@pytest.mark.parametrize("to", ["none", "all"])
def test_rows_logged_during_a_halt_are_set_aside_or_refused(policy, compared, to):
    before = stage_log(policy, rows=2_000)
    expected = compared(policy, before)[2].contrast
    actions.halt(Journal(policy), OWNER, to)
    during = stage_log(policy, seed=2, rows=2_000).eval("spend = spend - 100")
    actions.resume(Journal(policy), OWNER)
    both = pd.concat([before, during])
    for log in (both, both.drop(columns="plan")):
        comparison = compared(policy, log, treatment="treatment")[2]
        assert comparison.contrast.forward.estimate == pytest.approx(expected.forward.estimate)
        assert "2,000 rows" in comparison.warnings[0]
    with pytest.raises(InputError, match=r"was halted from.*leave out"):
        compared(policy, both.drop(columns=["plan", "group"]), treatment="treatment")


def test_during_a_halt_a_ramp_can_end_but_not_grow(policy, check, adoption):
    good, bad = stage_log(policy), stage_log(policy, effect=-1.0)
    actions.halt(Journal(policy), OWNER)
    with pytest.raises(RefusedError, match=r"cannot advance.*resume"):
        check(policy, good)
    with pytest.raises(RefusedError, match="during a halt"):
        actions.promote(Journal(policy), OVERRIDE)
    assert check(policy, bad).verdict == "rollback"
    with pytest.raises(RefusedError, match=r"ends the halt\. No override"):
        actions.start(Journal(policy), adoption, OVERRIDE)
    actions.configure(Journal(policy), config_of(policy, rollout={"holdout": 0.2}), OWNER)
    assert live_plan(Journal(policy).state).name == "halt-none"
    actions.resume(Journal(policy), OWNER)
    plan = live_plan(Journal(policy).state)
    assert (plan.name, plan.holdout) == ("rollout-0", 0.2)


@pytest.mark.usefixtures("over_http")
def test_harm_is_rolled_back_with_thirty_guardrails(reviewed, check, trial, tmp_path):
    names = [f"{n}_of_the_guarded_columns" for n in range(30)]

    def guarded(rows):
        noise = np.random.default_rng(0).normal(size=(len(rows), len(names)))
        return rows.join(pd.DataFrame(noise, columns=names))

    guarded(pd.read_csv(trial)).to_csv(tmp_path / "guarded.csv")
    rails = [{"name": name, "margin": 1} for name in names]
    review = reviewed(data=str(tmp_path / "guarded.csv"), guardrails=rails, folds=2)
    actions.start(Journal(review.policy), review, OWNER, RolloutRules(stages=(0.5, 1.0)))
    event = check(review.policy, guarded(stage_log(review.policy, effect=-1.0, rows=2_000)))
    assert (event.verdict, len(to_text(event)) > 6_000) == ("rollback", True)
    assert Journal(review.policy).state.ramp is None


def test_a_log_that_lost_rows_of_one_arm_is_refused(policy, check):
    log = stage_log(policy)
    with pytest.raises(InputError, match="rows were lost from one arm"):
        check(policy, log[(log["treatment"] == 0) | (log["spend"] > 1.5)])


def test_a_log_may_use_the_review_s_treatment_column_and_its_own_ids(policy, check):
    log = stage_log(policy)
    log = log[["customer", "risk", "spend"]].assign(
        coupon=log["treatment"].map({0: "no", 1: "yes"})
    )
    assert check(policy, log.rename(columns={"customer": "id"}), unit_id="id").verdict == "advance"


def test_a_check_tells_how_it_read_a_log_in_another_encoding(policy, tmp_path):
    stage_log(policy).assign(shop="Café").to_csv(tmp_path / "log.csv", encoding="cp1252")
    state = Journal(policy).state
    inquiry = checking.open_inquiry(state, {"data": str(tmp_path / "log.csv")})
    assert any("1252" in warning for warning in checking.compare(state, inquiry).warnings)


def test_copies_of_a_unit_are_no_more_evidence(policy, compared):
    log = stage_log(policy, rows=2_000)
    once, fourfold = (compared(policy, pd.concat([log] * n))[2].contrast for n in (1, 4))
    assert fourfold.forward.se[0, 0] == pytest.approx(once.forward.se[0, 0], rel=0.1)


def test_of_two_checks_of_one_stage_only_one_advances_it(policy, compared):
    slow, quick = (compared(policy, stage_log(policy, seed=seed)) for seed in (1, 2))
    checking.record_verdict(*quick, OWNER)
    with pytest.raises(RefusedError, match="void"):
        checking.record_verdict(*slow, OWNER)
    assert Journal(policy).state.ramp.share == 0.5


def test_a_second_rollback_must_name_its_run(policy, adoption, reviewed):
    assert actions.promote(Journal(policy), OVERRIDE).overridden == ("stages",)
    actions.start(Journal(policy), reviewed(policy, baseline=0.9, cutoffs=[0.6]), OVERRIDE)
    with pytest.raises(InputError, match="Give --reason"):
        actions.roll_back(Journal(policy), Signature())
    for _ in range(2):
        actions.roll_back(Journal(policy), OWNER)
        assert Journal(policy).state.production.cutoff == 0.5
    for _ in range(2):
        actions.roll_back(Journal(policy), OWNER, adoption.run_id)
        assert Journal(policy).state.production.cutoff == float("inf")


def test_rules_change_only_between_ramps_and_with_a_reason(policy):
    config = config_of(policy, baseline=0.3, rollout={"holdout": 0.1})
    with pytest.raises(RefusedError, match="during a ramp"):
        actions.configure(Journal(policy), config, OWNER)
    actions.promote(Journal(policy), OVERRIDE)
    with pytest.raises(InputError, match="Give --reason"):
        actions.configure(Journal(policy), config, Signature())
    actions.configure(Journal(policy), config, OWNER)
    plan = live_plan(Journal(policy).state)
    assert (plan.holdout, plan.old.cutoff) == (0.1, 0.5)


def test_a_clustered_policy_is_ramped_by_cluster_and_its_guardrail_is_checked(
    reviewed, check, trial, tmp_path
):
    def in_households(rows, complaints_if_treated):
        noise = np.random.default_rng(0).normal(size=len(rows))
        return rows.assign(complaints=complaints_if_treated + noise, age=rows["customer"] % 50)

    rows = pd.read_csv(trial).eval("household = customer // 2")
    in_households(rows, 0).to_csv(tmp_path / "households.csv")
    review = reviewed(
        data=str(tmp_path / "households.csv"),
        cluster="household",
        covariates=["age"],
        cost=0.1,
        guardrails=[{"name": "complaints", "margin": 0.2, "lower_is_better": True}],
    )
    actions.start(Journal(review.policy), review, OWNER, RolloutRules(stages=(0.25, 1.0)))
    units = customers(4_000, seed=1).eval("household = customer // 2")
    log = units.join(live_plan(Journal(review.policy).state).assign(units))
    assert log.groupby("household")["group"].nunique().max() == 1
    log = in_households(with_spend(log, log["treatment"], 1.0, seed=1), log["treatment"])
    event = check(review.policy, log)
    assert (event.verdict, event.readings[0].cleared) == ("rollback", True)
    assert "worsens complaints" in event.reason


def test_a_log_that_raises_a_doubt_can_roll_back_but_not_advance(policy, check):
    def with_blanks(log):
        return log.assign(spend=log["spend"].mask(log["customer"] % 4 == 0))

    held = check(policy, with_blanks(stage_log(policy)), missing="drop")
    assert (held.verdict, held.readings[0].cleared, len(held.doubts)) == ("hold", True, 1)
    harmful = with_blanks(stage_log(policy, effect=-1.0))
    assert check(policy, harmful, missing="drop").verdict == "rollback"
