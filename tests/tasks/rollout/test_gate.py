from dataclasses import replace

import pandas as pd
import pytest

from cspi.errors import InputError
from cspi.tasks.rollout import actions
from cspi.tasks.rollout.gate import objections, read_submission
from cspi.tasks.rollout.journal import Journal
from cspi.tasks.rollout.refusal import RefusedError
from cspi.tasks.rollout.signature import Signature
from cspi.tasks.rollout.tables import Rules
from cspi.tasks.runtime import mlflow_client
from tests.support.policies import (
    OVERRIDE,
    OWNER,
    act,
    config_of,
    new_name,
    registered,
    reviewed_as,
    spend,
    start,
    write_trial,
)


def configure(policy, **settings):
    """Only in the journal: the registry is slow, and another test's concern."""
    return actions.configure(Journal(policy), config_of(policy, **settings), OWNER)


def broken(submission):
    return [item.rule for item in objections(submission, Journal(submission.policy).state)]


def assert_refused_by(rule, submission, *, overridable):
    journal = Journal(submission.policy)
    before = len(journal.state.history)
    assert broken(submission) == [rule]
    with pytest.raises(RefusedError):
        actions.start(journal, submission, OWNER)
    if overridable:
        event = actions.start(journal, submission, OVERRIDE)
        assert (event.overridden, event.by) == ((rule,), "policy-owner")
    else:
        with pytest.raises(RefusedError, match="No override"):
            actions.start(journal, submission, OVERRIDE)
        assert len(journal.read().history) == before


def latest_run(policy):
    client = mlflow_client()
    (run,) = client.search_runs([client.get_experiment_by_name(f"cspi/{policy}").experiment_id])
    return run.info.run_id


def test_a_first_adoption_passes_with_no_config_and_is_registered(adoption):
    assert start(adoption).overridden == ()
    assert registered(adoption.policy) == {
        "production": "rollout-0",
        "candidate": "rollout-1",
        "live": "rollout-1/stage-1",
    }
    version = mlflow_client().get_model_version_by_alias(f"cspi-{adoption.policy}", "candidate")
    assert (version.run_id, version.tags["cspi.cutoff"]) == (adoption.run_id, "0.5")
    assert start(adoption) is None


def test_a_run_that_is_open_killed_or_deleted_is_refused(reviewed):
    run_id, client = reviewed().run_id, mlflow_client()
    for status in ("RUNNING", "KILLED", "FAILED"):
        client.update_run(run_id, status)
        assert_refused_by("finished", read_submission(run_id), overridable=False)
    client.update_run(run_id, "FINISHED")
    client.delete_run(run_id)
    assert_refused_by("finished", read_submission(run_id), overridable=False)


def test_failed_validation_is_refused_and_spends_nothing(reviewed, trial, tmp_path):
    policy, path = new_name(), tmp_path / "gaps.csv"
    pd.read_csv(trial).assign(spend=lambda rows: rows["spend"].shift()).to_csv(path)
    with pytest.raises(InputError):
        reviewed(policy, data=str(path))
    assert Journal(policy).state.accounts == {}
    assert_refused_by("validation", read_submission(latest_run(policy)), overridable=False)


def test_a_keep_is_refused_and_cannot_be_approved(reviewed, tmp_path):
    keep = reviewed(data=write_trial(tmp_path / "harm.csv", effect=-1.0))
    assert_refused_by("adopted", keep, overridable=False)
    with pytest.raises(RefusedError, match="keep"):
        actions.approve(Journal(keep.policy), keep, OWNER)


def test_a_method_without_a_guarantee_is_refused(reviewed):
    assert_refused_by("guarantee", reviewed(method="naive"), overridable=True)


@pytest.mark.parametrize("settings", [{"guard": False}, {"method": "hcpi-t"}])
def test_bounds_without_the_guard_are_refused(reviewed, settings):
    assert_refused_by("guard", reviewed(**settings), overridable=True)


def test_a_review_against_another_cutoff_than_production_is_refused(adoption):
    configure(adoption.policy, baseline=0.9)
    assert_refused_by("baseline", adoption, overridable=True)


@pytest.mark.parametrize("production", [{"score": "age"}, {"treat_below": True}])
def test_a_review_of_another_score_or_direction_is_refused(adoption, production):
    configure(adoption.policy, **production)
    assert_refused_by("score", adoption, overridable=False)


def test_no_override_rolls_out_the_cutoff_that_is_in_production(adoption):
    configure(adoption.policy, baseline=0.5)
    with pytest.raises(RefusedError, match=r"in production already\. No override"):
        start(adoption, OVERRIDE)


def test_a_stale_review_is_refused(adoption):
    configure(adoption.policy, rollout={"max_age_days": 1e-9})
    assert_refused_by("fresh", adoption, overridable=True)


def test_a_look_past_the_budget_is_refused(first_adoption):
    policy = new_name()
    for seed in range(1, 5):
        spend(config_of(policy, seed=seed))
    assert_refused_by("budget", reviewed_as(policy, first_adoption), overridable=True)


def test_a_review_that_was_never_charged_is_refused(first_adoption):
    assert_refused_by("budget", replace(first_adoption, policy=new_name()), overridable=True)


def test_later_looks_do_not_count_against_an_earlier_one(adoption):
    spend(config_of(adoption.policy, seed=1))
    assert broken(adoption) == []


def test_a_review_that_lacks_an_approval_is_refused(adoption):
    configure(adoption.policy, rollout={"approvals": 1})
    assert_refused_by("approval", adoption, overridable=True)


def test_approvals_count_once_for_each_name(adoption):
    configure(adoption.policy, rollout={"approvals": 2})
    for name, rules in [("risk-lead", ["approval"]), ("Risk-Lead ", ["approval"]), ("owner", [])]:
        actions.approve(Journal(adoption.policy), adoption, Signature(name))
        assert broken(adoption) == rules


def test_a_cutoff_that_was_rolled_back_is_refused(adoption):
    actions.start(Journal(adoption.policy), adoption, OWNER)
    actions.roll_back(Journal(adoption.policy), OWNER)
    assert_refused_by("rolled back", replace(adoption, run_id="a rerun"), overridable=True)


def test_a_second_ramp_is_refused(adoption):
    actions.start(Journal(adoption.policy), adoption, OWNER)
    assert_refused_by("one ramp", replace(adoption, run_id="another"), overridable=False)


def test_leaving_the_config_out_dodges_no_rule(reviewed):
    policy = reviewed(rollout={"approvals": 1, "stages": [10, 100]}).policy
    bare = reviewed(policy)
    assert bare.record.budget.repeat
    assert broken(bare) == ["approval"]
    with pytest.raises(InputError, match="not the policy's recorded one"):
        start(bare, rules=Rules())
    assert actions.start(Journal(policy), bare, OVERRIDE).rules.stages == (0.1, 1.0)


def test_a_review_is_held_to_its_own_config_if_that_is_stricter(adoption):
    configure(adoption.policy)
    strict = replace(adoption, record=replace(adoption.record, rules=Rules(approvals=1)))
    assert broken(strict) == ["approval"]


def test_a_refusal_lists_every_reason(adoption):
    configure(adoption.policy, baseline=0.9, rollout={"approvals": 1, "max_age_days": 1e-9})
    with pytest.raises(RefusedError, match=r"(?s)3 reasons.*production has 0.9.*stale.*approvals"):
        act(adoption.policy, actions.start, adoption, OWNER)


@pytest.mark.parametrize(
    "signed", [{"by": "owner"}, {"reason": "Why."}, {"by": " ", "reason": "x"}]
)
def test_an_override_needs_a_name_and_a_reason(signed):
    with pytest.raises(InputError, match="a name and a reason"):
        Signature(**signed, override=True)


def test_what_is_not_a_review_is_bad_usage(adoption):
    for run_id in ("0" * 32, "no such run", Journal(adoption.policy).run_id):
        with pytest.raises(InputError, match="There is no review") as caught:
            read_submission(run_id)
        assert not isinstance(caught.value, RefusedError)


def test_the_short_id_that_cspi_runs_shows_names_the_review(adoption):
    assert read_submission(adoption.run_id[:8]).run_id == adoption.run_id
