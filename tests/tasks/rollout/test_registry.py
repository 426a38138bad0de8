"""Races and kills, with real processes."""

from dataclasses import replace

import pytest

from cspi.errors import InputError
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.rollout.gate import actions
from cspi.tasks.rollout.gate.conditions import objections
from cspi.tasks.rollout.gate.submission import read_submission
from cspi.tasks.rollout.journal import events
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.rollout.serving.registry import model_name, open_policy
from cspi.tasks.runtime import mlflow_client
from cspi.tasks.runtime.failures import RefusedError
from tests.support import policies
from tests.support.forks import killed_at_each_step, together
from tests.support.policies import OWNER, act, config_of, new_name, registered, stage_log

AT_ONCE = RolloutRules(stages=(1.0,))
OLD = {"live": "rollout-0", "production": "rollout-0"}
NEW = {"live": "rollout-1", "production": "rollout-1"}


def count(policy, kind):
    return sum(isinstance(event, kind) for event in Journal(policy).state.history)


def assert_one_won(results):
    assert sorted(isinstance(result, RefusedError) for result in results) == [False, True], results
    assert any(isinstance(result, events.Event) for result in results), results


def test_of_two_concurrent_promotions_exactly_one_wins(adoption):
    policies.start(adoption, rules=AT_ONCE)
    assert_one_won(together(policies.race_to_promote, [adoption.policy] * 2))
    assert (count(adoption.policy, events.Promoted), registered(adoption.policy)) == (1, NEW)


def test_of_two_concurrent_starts_exactly_one_wins(adoption):
    assert_one_won(together(policies.race_to_start, [adoption, replace(adoption, run_id="0" * 32)]))
    assert registered(adoption.policy)["live"] == "rollout-1/stage-1"


def test_two_concurrent_reviews_cannot_spend_the_same_share(servers, trial):
    config = config_of(new_name(), data=trial, schedule={"reviews": 1})
    results = together(policies.race_to_review, [config, config.changed(seed=1)])
    assert sorted(type(result).__name__ for result in results) == ["RefusedError", "Spending"]
    assert count(config.policy, events.Looked) == 1


def test_a_rollout_survives_a_kill_after_any_write(adoption, tmp_path):
    policy = adoption.policy

    def survives(*call, production):
        steps = []
        for step in killed_at_each_step(*call):
            assert registered(policy).get("production") in production, step
            steps.append(step)
        assert steps[0].startswith("log_param event-")
        assert "set_registered_model_alias live" in steps

    survives(
        policies.start,
        adoption,
        OWNER,
        RolloutRules(stages=(0.5, 1)),
        production=[None, "rollout-0"],
    )
    assert registered(policy) == OLD | {"live": "rollout-1/stage-1", "candidate": "rollout-1"}
    stage_log(policy).to_csv(tmp_path / "log.csv")
    survives(policies.check, policy, tmp_path / "log.csv", production=["rollout-0"])
    assert registered(policy)["live"] == "rollout-1/stage-2"
    survives(act, policy, actions.promote, OWNER, production=["rollout-0", "rollout-1"])
    assert registered(policy) == NEW
    survives(act, policy, actions.roll_back, OWNER, production=["rollout-0", "rollout-1"])
    assert registered(policy) == OLD
    kinds = [events.KINDS[type(event)] for event in Journal(policy).state.history]
    assert kinds == ["look", "start", "check", "promote", "rollback"]
    versions = mlflow_client().search_model_versions(f"name = '{model_name(policy)}'")
    assert len(versions) == 4
    for version in versions:
        withdrawn = version.tags["cspi.plan"] != "rollout-0"
        assert version.description.startswith("WITHDRAWN. Treat") == withdrawn
        assert version.tags.get("cspi.withdrawn", "").endswith("As planned.") == withdrawn


def test_a_review_survives_a_kill_after_any_step(servers, trial):
    config, client = config_of(new_name(), data=trial), mlflow_client()
    policies.spend(config.changed(baseline=0.9))  # So that the journal's own run is made already.
    stages = ("split_rows", "fit_nuisances", "select", "safety_test", "best_passing")
    experiment = client.get_experiment_by_name(f"cspi/{config.policy}").experiment_id

    def passing_runs():
        state = Journal(config.policy).state
        runs = [read_submission(run.info.run_id) for run in client.search_runs([experiment])]
        return [run for run in runs if not objections(run, state)]

    steps = []
    for step in killed_at_each_step(policies.review, config, stages=stages):
        steps.append(step)
        # A run is marked finished last, when it is whole.
        assert len(passing_runs()) == (step == "set_terminated"), step
    before_spending = ["create_run", "log_artifacts", stages[0]]
    assert steps[:8] == [*before_spending, "log_param event-000001", *stages[1:]]
    whole, rerun = passing_runs()
    assert whole.record.decision == rerun.record.decision
    assert (rerun.record.budget.looks, rerun.record.budget.spent) == (1, 0.05)


def test_an_alias_moved_or_a_model_deleted_by_hand_is_put_back(servers):
    config, client = config_of(new_name()), mlflow_client()
    act(config.policy, actions.configure, config, OWNER)
    name = model_name(config.policy)
    for meddle in (
        lambda: client.delete_registered_model_alias(name, "production"),
        lambda: client.set_registered_model_alias(name, "candidate", "1"),
        lambda: client.delete_registered_model(name),
    ):
        meddle()
        with open_policy(config.policy):
            pass
        assert registered(config.policy) == OLD


def test_a_model_that_is_not_this_journal_s_is_left_alone(servers):
    config = config_of(new_name())
    mlflow_client().create_registered_model(model_name(config.policy))
    with pytest.raises(InputError, match="does not belong"):
        act(config.policy, actions.configure, config, OWNER)
