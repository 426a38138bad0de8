import math
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pandas as pd
import pytest

from cspi.errors import InputError
from cspi.tasks.config.checked import Config
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.rollout.gate import actions, budget
from cspi.tasks.rollout.gate.conditions import objections
from cspi.tasks.rollout.gate.submission import read_submission
from cspi.tasks.rollout.journal.events import RolledBack
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime import mlflow_client
from cspi.tasks.runtime.failures import RefusedError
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

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("local_store")]


def configure(policy, **settings):
    """Only in the journal: the registry is slow, and another test's concern."""
    return actions.configure(Journal(policy), config_of(policy, **settings), OWNER)


def broken(submission):
    return [item.condition for item in objections(submission, Journal(submission.policy).state)]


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


def promote(submission):
    actions.start(Journal(submission.policy), submission, OVERRIDE)
    return actions.promote(Journal(submission.policy), OVERRIDE)


def sequel(adoption, data="later rows", **settings):
    """A review that adopts 0.8 against production, on data with this hash."""
    record, baseline = adoption.record, Journal(adoption.policy).state.production.cutoff
    config = Config(record.settings).changed(policy=adoption.policy, baseline=baseline, **settings)
    record = replace(
        record,
        settings=dict(config),
        data=replace(record.data, sha256=data),
        decision=replace(record.decision, baseline=baseline, cutoff=0.8),
        budget=spend(config, data),
    )
    return replace(adoption, run_id="the sequel", record=record)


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
    found = objections(adoption, Journal(adoption.policy).state)
    assert [item.condition for item in found if not item.overridable] == ["change"]
    with pytest.raises(RefusedError, match=r"in production already\..* No override"):
        actions.start(Journal(adoption.policy), adoption, OVERRIDE)


@pytest.mark.parametrize(
    "agreed",
    [
        {"outcome": "profit"},
        {"lower_is_better": True},
        {"cost": 2},
        {"treated": "Mens E-Mail"},
        {"weight": "w"},
        {"guardrails": [{"name": "visits", "margin": 0.1}]},
    ],
)
def test_a_review_of_other_metrics_than_the_configured_ones_is_refused(adoption, agreed):
    configure(adoption.policy, **agreed)
    assert_refused_by("metrics", adoption, overridable=True)


def test_a_promoted_review_sets_the_metrics_until_it_is_rolled_back(adoption):
    promote(adoption)
    costly = sequel(adoption, cost=2)
    assert_refused_by("metrics", costly, overridable=True)
    assert Journal(adoption.policy).state.metrics.cost == 0
    actions.promote(Journal(adoption.policy), OVERRIDE)
    assert Journal(adoption.policy).state.metrics.cost == 2
    actions.roll_back(Journal(adoption.policy), OWNER)
    assert Journal(adoption.policy).state.metrics.cost == 0


def test_configure_changes_the_metrics_for_good_and_needs_a_reason(adoption):
    promote(adoption)
    with pytest.raises(InputError, match="Give --reason"):
        actions.configure(Journal(adoption.policy), config_of(adoption.policy, cost=2), Signature())
    assert configure(adoption.policy, cost=2).by == "policy-owner"
    assert configure(adoption.policy, cost=2.0, outcome="Spend") is None
    assert broken(sequel(adoption, cost=2)) == []
    actions.roll_back(Journal(adoption.policy), OWNER)
    assert Journal(adoption.policy).state.metrics.cost == 2


def test_the_journal_holds_the_metrics_of_a_review_with_many_guardrails(adoption):
    guardrails = [{"name": f"{n}_of_the_guarded_columns", "margin": 0.125} for n in range(30)]
    configure(adoption.policy, guardrails=guardrails)
    assert promote(sequel(adoption, guardrails=guardrails))
    assert len(Journal(adoption.policy).state.metrics.guardrails) == 30


def test_the_rows_that_chose_production_are_refused(adoption):
    promote(adoption)
    assert_refused_by("new rows", sequel(adoption, adoption.record.data.sha256), overridable=True)


@pytest.mark.parametrize("early", [None, timedelta(seconds=1)])
def test_a_window_that_opens_before_the_promotion_is_refused(adoption, early):
    promoted = promote(adoption).at
    review = sequel(adoption, time_column="at", since=early and promoted - early)
    assert_refused_by("new rows", review, overridable=True)


def test_the_window_of_a_scheduled_review_passes(adoption):
    promote(adoption)
    config = config_of(adoption.policy, time_column="at", schedule={"reviews": 2})
    since = budget.as_scheduled(config, Journal(adoption.policy).state)["since"]
    assert broken(sequel(adoption, time_column="at", since=since)) == []


def test_a_rollback_long_after_another_is_refused_and_names_the_run_to_give(adoption):
    promote(adoption)
    promote(sequel(adoption))
    journal = Journal(adoption.policy)
    earlier = datetime.now(UTC) - timedelta(minutes=61)
    journal.append(lambda _: RolledBack(at=earlier, run_id="the sequel"))
    for named in (None, "the sequel"):
        with pytest.raises(RefusedError, match=f"give --run {adoption.run_id}"):
            actions.roll_back(journal, OWNER, named)
    assert journal.read().production.cutoff == 0.5
    assert actions.roll_back(journal, OWNER, adoption.run_id).run_id == adoption.run_id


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


@pytest.mark.usefixtures("over_http")
@pytest.mark.parametrize(
    ("cutoff", "again"), [(0.48, True), (0.6, True), (-math.inf, True), (0.9, False)]
)
def test_a_rule_that_makes_a_withdrawn_move_again_is_refused(adoption, cutoff, again):
    def adopting(cutoff, data):
        review = sequel(adoption, data)
        decision = replace(review.record.decision, cutoff=cutoff)
        return replace(review, run_id=data, record=replace(review.record, decision=decision))

    configure(adoption.policy, baseline=0.7)
    withdrawn = adopting(0.52, "March")
    actions.start(Journal(adoption.policy), withdrawn, OWNER)
    actions.roll_back(Journal(adoption.policy), Signature("operator", "Complaints doubled."))
    actions.renew(Journal(adoption.policy), config_of(adoption.policy), OWNER)
    review = adopting(cutoff, "April")
    if not again:
        assert broken(review) == []
        return
    with pytest.raises(RefusedError, match=r"operator rolled.*0\.52.*Complaints doubled.*--overr"):
        actions.start(Journal(adoption.policy), review, OWNER)
    assert_refused_by("rolled back", review, overridable=True)


@pytest.mark.usefixtures("over_http")
def test_a_later_keep_on_the_same_file_refuses_an_adoption_and_its_rerun(reviewed, trial, tmp_path):
    path = tmp_path / "weighted.csv"
    rows = pd.read_csv(trial)
    harmed = rows["customer"] % 5 == 0  # Few in the sample, and most of the population.
    rows.assign(spend=rows["spend"].where(~harmed, -rows["spend"]), w=1 + 5 * harmed).to_csv(path)
    adoption = reviewed(data=str(path), cutoffs=[0.5])
    assert broken(adoption) == []
    keep = reviewed(adoption.policy, data=str(path), cutoffs=[0.5], weight="w")
    assert not keep.record.decision.adopted
    rerun = reviewed(adoption.policy, data=str(path), cutoffs=[0.5])
    with pytest.raises(RefusedError, match=f"run {keep.run_id}.*cspi compare"):
        actions.start(Journal(adoption.policy), rerun, OWNER)
    earlier = ((keep.run_id, adoption.record.lineage.started - timedelta(days=1)),)
    assert broken(replace(adoption, keeps=earlier)) == []
    assert_refused_by("later keep", read_submission(adoption.run_id), overridable=True)


def test_a_promoted_review_of_the_log_leaves_the_policy_its_treatment(adoption):
    promote(adoption)
    logged = sequel(adoption, treatment="treatment")
    assert broken(logged) == []
    promote(logged)
    assert Journal(adoption.policy).state.metrics.treatment.column == "coupon"


def test_a_rejection_stands_for_reruns_too_until_its_author_approves(adoption):
    journal, critic = Journal(adoption.policy), Signature("risk-lead", "The trial was in December.")
    with pytest.raises(InputError, match="Give --reason"):
        actions.reject(journal, adoption, Signature("risk-lead"))
    actions.approve(journal, adoption, critic)
    actions.reject(journal, adoption, critic)
    assert actions.reject(journal, adoption, critic) is None
    actions.approve(journal, adoption, OWNER)
    with pytest.raises(RefusedError, match=r"risk-lead rejected.*in December"):
        actions.start(journal, replace(adoption, run_id="a rerun"), OWNER)
    actions.approve(journal, adoption, critic)
    assert actions.start(journal, adoption, OWNER).overridden == ()
    with pytest.raises(RefusedError, match="cspi rollout rollback"):
        actions.reject(journal, adoption, critic)


def test_a_policy_can_forbid_approving_one_s_own_review(adoption):
    actions.approve(Journal(adoption.policy), adoption, Signature())
    configure(adoption.policy, rollout={"approvals": 1, "self_approval": False})
    assert broken(adoption) == ["approval"]
    with pytest.raises(RefusedError, match="Ask someone else"):
        actions.approve(Journal(adoption.policy), adoption, Signature())
    actions.approve(Journal(adoption.policy), adoption, OWNER)
    assert broken(adoption) == []


def test_a_review_that_may_take_a_halt_s_rows_for_an_arm_is_refused(adoption):
    promoted = promote(adoption).at
    actions.halt(Journal(adoption.policy), OWNER)
    resumed = actions.resume(Journal(adoption.policy), OWNER).at

    def objections_to(**settings):
        actions.renew(Journal(adoption.policy), config_of(adoption.policy), OWNER)
        return broken(sequel(adoption, str(settings), **settings))

    assert objections_to(treatment="treatment") == ["halted rows"]
    assert objections_to(time_column="at", since=promoted) == ["halted rows"]
    assert objections_to(time_column="at", since=resumed) == []
    assert objections_to(treatment="treatment", propensity="propensity") == []
    actions.renew(Journal(adoption.policy), config_of(adoption.policy), OWNER)
    logged = sequel(adoption, "a marked log", treatment="treatment")
    marked = replace(logged.record, data=replace(logged.record.data, halted_rows=0))
    assert broken(replace(logged, record=marked)) == []


def test_a_second_ramp_is_refused(adoption):
    actions.start(Journal(adoption.policy), adoption, OWNER)
    assert_refused_by("one ramp", replace(adoption, run_id="another"), overridable=False)


def test_leaving_the_config_out_dodges_no_rule(reviewed):
    policy = reviewed(rollout={"approvals": 1, "stages": [10, 100]}).policy
    bare = reviewed(policy)
    assert bare.record.budget.repeat
    assert broken(bare) == ["approval"]
    with pytest.raises(InputError, match="not the policy's recorded one"):
        start(bare, rules=RolloutRules())
    assert actions.start(Journal(policy), bare, OVERRIDE).rules.stages == (0.1, 1.0)


def test_a_review_is_held_to_its_own_config_if_that_is_stricter(adoption):
    configure(adoption.policy)
    strict = replace(adoption, record=replace(adoption.record, rules=RolloutRules(approvals=1)))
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
