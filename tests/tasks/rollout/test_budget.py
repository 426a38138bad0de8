import math
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from benchmarks.loop_simulation import USELESS, adoptions
from cspi.errors import InputError
from cspi.tasks.review.in_memory import read_rows, rows_hash
from cspi.tasks.rollout.gate import actions, budget
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime.failures import RefusedError
from tests.support.policies import OVERRIDE, OWNER, config_of, new_name, spend

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("local_store")]


def following(config):
    return budget.as_scheduled(config, Journal(config.policy).state)


def scheduled_look(config, data):
    return spend(following(config), data, scheduled=True)


def promote(submission):
    actions.start(Journal(submission.policy), submission, OWNER)
    actions.promote(Journal(submission.policy), OVERRIDE)


def test_twelve_reviews_share_gamma_and_a_thirteenth_is_refused():
    config = config_of(new_name(), schedule={"reviews": 12})
    looks = [scheduled_look(config, f"month {month}") for month in range(1, 13)]
    assert all(look.within_budget for look in looks)
    assert [look.spent for look in looks] == pytest.approx([n * 0.05 / 12 for n in range(1, 13)])
    with pytest.raises(RefusedError, match=r"run out.*cspi rollout renew"):
        scheduled_look(config, "month 13")
    assert scheduled_look(config, "month 12").repeat


def test_twelve_scheduled_reviews_rarely_adopt_a_useless_treatment():
    rates = adoptions(next(iter(USELESS)), 60, methods=["full-band"])
    assert (
        rates["full-band", True] <= 0.05 + math.sqrt(0.05 * 0.95 / 60) < rates["full-band", False]
    )


def test_a_small_share_gets_enough_simulations():
    config = following(config_of(new_name(), schedule={"reviews": 12}))
    assert config.gamma * config.options.simulations >= 200


@pytest.mark.parametrize(
    "change",
    [
        *({"seed": 1}, {"method": "naive"}, {"gamma": 0.04}, {"learner": "lightgbm"}),
        *({"cutoffs": [0.5]}, {"covariates": ["age"]}, {"cost": 1}, {"folds": 3}, {"guard": False}),
    ],
)
def test_a_setting_that_can_change_the_answer_makes_another_look(change):
    assert budget.look_key(config_of("a"), "") != budget.look_key(config_of("a", **change), "")


def test_another_path_or_a_window_with_the_same_rows_is_the_same_look(trial, tmp_path):
    pd.read_csv(trial, dtype=str).assign(day="2024-03-01").to_csv(tmp_path / "copy.csv")
    window = {"data": str(tmp_path / "copy.csv"), "time_column": "day", "since": "2024-01-01"}
    both = [config_of("a", data=trial, cost=2), config_of("a", **window, cost=2.0, score="RISK")]
    keys = {budget.look_key(rows.config, rows_hash(rows)) for rows in map(read_rows, both)}
    assert len(keys) == 1


def test_a_review_by_hand_answers_at_its_gamma_and_says_what_is_spent(reviewed):
    policy = new_name()
    spend(config_of(policy, seed=1))
    record = reviewed(policy).record
    assert (record.decision.gamma, record.budget.within_budget) == (0.05, False)
    assert "2 looks have spent γ = 0.1 in all, of 0.05" in record.advice[0]
    assert "the gate will refuse it" in record.advice[1]


def test_looks_by_hand_use_up_the_schedule_s_budget():
    config = config_of(new_name(), schedule={"reviews": 5})
    assert spend(config.changed(gamma=0.04)).limit == 0.05
    assert scheduled_look(config, "month 1").within_budget
    with pytest.raises(RefusedError):
        scheduled_look(config, "month 2")


def test_editing_the_config_enlarges_neither_the_budget_nor_the_share():
    policy = new_name()
    scheduled_look(config_of(policy, schedule={"reviews": 5}), "month 1")
    larger = following(config_of(policy, gamma=0.4, schedule={"reviews": 2}))
    spending, advice = budget.spend(larger, "month 2", "run", scheduled=True)
    assert (larger.gamma, spending.limit) == (0.01, 0.05)
    assert "stays in force" in advice[-1]


def test_a_renewal_is_signed_and_clears_no_earlier_look():
    config = config_of(new_name(), schedule={"reviews": 1})
    scheduled_look(config, "month 1")
    spend(config.changed(seed=1))
    assert actions.renew(Journal(config.policy), config, OWNER).by == "policy-owner"
    assert actions.renew(Journal(config.policy), config, OWNER) is None
    assert scheduled_look(config, "month 2").within_budget
    assert not spend(config.changed(seed=1)).within_budget


@pytest.mark.usefixtures("over_http")
def test_after_a_renewal_a_rerun_tells_of_the_budget_that_it_overspent():
    config = config_of(new_name())
    spend(config)
    spend(config, "other rows")
    actions.renew(Journal(config.policy), config, OWNER)
    spending, advice = budget.spend(config, "other rows", "a rerun")
    assert (spending.looks, spending.spent, spending.within_budget) == (2, 0.1, False)
    assert "0 looks" not in " ".join(advice)
    assert "The renewal since then covers only later looks" in advice[1]


def test_the_price_of_a_review_is_what_it_then_spends_and_asking_spends_nothing():
    config = config_of(new_name(), schedule={"reviews": 4})
    share = config.changed(gamma=0.0125)
    looks = [  # The review, and what it spends, whether it overspends and stops the schedule.
        (share, "January", (0.0125, False, False)),
        (share, "January", (0, False, False)),
        (config.changed(gamma=0.03), "February", (0.03, False, True)),
        (config, "March", (0.05, True, False)),
    ]
    for review, data, expected in looks:
        state = Journal(config.policy).state
        events = len(state.history)
        price = budget.price(review, state, data)
        assert len(state.history) == len(Journal(config.policy).state.history) == events
        assert (price.gamma, price.overspends, price.stops_schedule) == expected
        assert ("cspi rollout renew" in " ".join(price.sentences)) == any(expected[1:])
        assert price.spending == spend(review, data)
    refused = budget.price(share, Journal(config.policy).state, scheduled=True)
    assert (refused.gamma, "has run out" in refused.refusal) == (0, True)
    assert not budget.price(config_of("unscheduled"), State("unscheduled")).stops_schedule


def test_a_schedule_spends_nothing_during_a_halt_and_then_reads_only_later_rows(adoption):
    config = config_of(adoption.policy, time_column="at", schedule={"reviews": 5})
    promote(adoption)
    actions.halt(Journal(adoption.policy), OWNER)
    with pytest.raises(RefusedError, match=r"during a halt.*cspi rollout resume"):
        scheduled_look(config, "month 2")
    resumed = actions.resume(Journal(adoption.policy), OWNER)
    assert following(config).source.since == resumed.at
    spending, advice = budget.spend(following(config), "month 3", "run", scheduled=True)
    assert (spending.looks, "halted" in " ".join(advice)) == (1, False)
    assert "was halted" in " ".join(budget.spend(config.changed(baseline=0.5), "all", "run")[1])


def test_a_new_baseline_has_a_new_budget_and_an_old_one_finds_its_own(adoption):
    config = config_of(adoption.policy, schedule={"reviews": 5})
    promote(adoption)
    assert following(config).baseline == 0.5
    assert scheduled_look(config, "month 2").spent == 0.01
    actions.roll_back(Journal(adoption.policy), OWNER)
    assert following(config).baseline == math.inf
    with pytest.raises(RefusedError, match="run out"):
        scheduled_look(config, "month 3")


def test_a_stated_budget_binds_a_later_baseline_without_the_config():
    policy = new_name()
    spend(config_of(policy, schedule={"reviews": 5}))
    assert not spend(config_of(policy, baseline=0.5, gamma=0.4)).within_budget


def test_a_scheduled_review_reads_only_rows_since_the_promotion(adoption):
    config = config_of(adoption.policy, time_column="at", schedule={"reviews": 5, "window_days": 7})
    now = datetime.now(UTC)
    assert abs(following(config).source.since - (now - timedelta(days=7))) < timedelta(hours=1)
    promote(adoption)
    assert following(config).source.since > now
    _, advice = budget.spend(config_of(adoption.policy, baseline=0.5), "old rows", "run")
    assert "Only rows logged since" in advice[-1]


def test_a_review_by_hand_can_take_its_baseline_from_production(adoption, reviewed):
    with pytest.raises(InputError, match="nothing in production yet"):
        reviewed(adoption.policy, baseline="production")
    promote(adoption)
    assert reviewed(adoption.policy, baseline="production").record.decision.baseline == 0.5
    with pytest.raises(InputError, match="no baseline for this score"):
        reviewed(adoption.policy, baseline="production", treat_below=True)
