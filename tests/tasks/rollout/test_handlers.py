"""The handlers, and the commands that show what they return."""

import io
import json
from dataclasses import replace

import pandas as pd
import pytest
from click.testing import CliRunner

from cspi.errors import InputError
from cspi.flows.cli import assign, rollout, runs
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.rollout import handlers
from cspi.tasks.rollout.gate import actions
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime import ServerError
from cspi.tasks.runtime.failures import RefusedError
from tests.support.policies import (
    OWNER,
    SETTINGS,
    config_of,
    customers,
    invoke,
    new_name,
    new_store,
    registered,
    served,
    start,
)
from tests.support.servers import refusing_address

WHY = ("--reason", "Out of stock.")


@pytest.fixture
def assigned(tmp_path):
    def run(policy, units):
        units.to_csv(tmp_path / "units.csv", index=False)
        result = invoke(assign, tmp_path / "units.csv", "--policy", policy)
        return pd.read_csv(io.StringIO(result.stdout)), result.stderr

    return run


def test_what_the_commands_say_is_what_units_get(adoption, assigned):
    policy, units = adoption.policy, customers(2_000, seed=1)
    named = ("--policy", policy, *WHY)
    start(adoption, rules=RolloutRules(stages=(0.5, 1), holdout=0.2))
    ramping, _ = assigned(policy, units)
    with pytest.raises(InputError, match="Give --reason"):
        invoke(rollout, "halt", "--policy", policy)

    for to, whom, treated in [("none", "no one", 0), ("all", "everyone", 1)]:
        said = invoke(rollout, "halt", "--to", to, *named).stdout
        assert f"HALTED:     {whom} is treated, holdout included" in said
        assert "Restart any server" in said
        assert registered(policy) == dict.fromkeys(
            ["live", "production", "candidate"], f"halt-{to}"
        )
        row = {"treatment": treated, "propensity": treated, "group": "halted", "plan": f"halt-{to}"}
        assert served(policy, [{"town": "Ely"}, {"risk": None}]) == [row] * 2
        for table in (units, units.assign(risk=None), pd.DataFrame({"town": ["Ely"] * 2_000})):
            log, warned = assigned(policy, table)
            assert log[list(row)].to_dict("records") == [row] * 2_000
            assert "Out of stock." in warned
    assert "Restart" not in invoke(rollout, "halt", "--to", "all", *named).stdout

    assert json.loads(invoke(rollout, "resume", *named, "--json").stdout)["needs_restart"]
    assert assigned(policy, units)[0]["treatment"].equals(ramping["treatment"])
    assert registered(policy)["live"] == "rollout-1/stage-1"

    said = invoke(rollout, "rollback", *named).stdout
    assert "Production: treat no one\nHoldout:    whatever the rule, 10% of units are tr" in said
    assert "Restart any server" in said
    assert assigned(policy, units)[0]["treatment"].mean() == pytest.approx(0.1, abs=0.03)
    assert "Restart" not in invoke(rollout, "status", "--policy", policy).stdout


def test_a_halt_holds_while_the_registry_is_down(servers, monkeypatch, assigned):
    policy = new_name()
    handlers.configure(config_of(policy, baseline="all"), OWNER)
    with monkeypatch.context() as patch:
        patch.setenv("MLFLOW_REGISTRY_URI", f"http://{refusing_address()}")
        patch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
        result = CliRunner().invoke(rollout.command, ["halt", "--policy", policy, *WHY])
        assert isinstance(result.exception, ServerError)
        assert "no one is treated" in result.stdout
        log, warned = assigned(policy, customers(10, seed=1))
        assert (log["treatment"].sum(), "the registered model may not" in warned) == (0, True)
    assert registered(policy)["live"] == "rollout-0"
    assert handlers.status(policy).needs_restart
    assert registered(policy)["live"] == "halt-none"


@pytest.mark.usefixtures("local_store")
def test_assign_and_status_warn_of_drift(reviewed, assigned):
    policy, units = new_name(), customers(1_000, seed=1)
    handlers.configure(config_of(policy, baseline=0.8), OWNER)
    assert "no review of this score yet" in assigned(policy, units)[1]
    review = reviewed(policy, baseline=0.8)

    def status():
        return invoke(rollout, "status", "--policy", policy)

    events = len(Journal(policy).state.history)
    warned = assigned(policy, units.eval("risk = risk * 100"))[1]
    assert f"have drifted from those of the review {review.run_id[:8]}" in warned
    assert "have drifted" in status().stderr
    assert handlers.standing(policy).drift.drift.served.now == (units["risk"] >= 0.008).mean()
    assert "Warning" not in assigned(policy, units)[1]
    assert ("show no drift" in status().stdout, status().stderr) == (True, "")
    assert len(Journal(policy).state.history) == events


def test_reviews_wait_for_approval_and_one_over_the_budget_is_not_passed_off(reviewed):
    first = reviewed(rollout={"approvals": 2})
    policy, second = first.policy, reviewed(first.policy, seed=1)

    def waiting():
        found = handlers.waiting(Journal(policy).state)
        return [(case.record.lineage.run_id, case.approvers, case.needed) for case in found]

    assert waiting() == [(first.run_id, (), 2)]
    assert [review.weaknesses for review in handlers.reviews(policy)] == [("over budget",), ()]
    listed = invoke(runs, "--policy", policy).stdout.splitlines()
    assert ["adopt (over budget)" in line for line in listed[1:]] == [True, False]
    warned = invoke(rollout, "approve", second.run_id).stderr
    assert "will refuse this review without an override. The review is over the error" in warned
    assert invoke(rollout, "approve", first.run_id, "--by", "owner").stderr == ""
    assert waiting() == [(first.run_id, ("owner",), 2)]
    invoke(rollout, "reject", first.run_id[:8], *WHY)
    assert waiting() == []
    assert [o.condition for o in handlers.candidacy(first.run_id).objections][-1] == "rejected"


def test_start_holds_a_review_to_the_treatment_in_its_config_file(first_adoption, tmp_path):
    review, config = first_adoption, tmp_path / "policy.toml"
    settings = SETTINGS | {"data": "${UNSET}", "treated": "Mens E-Mail"}
    config.write_text("\n".join(f"{key} = {json.dumps(value)}" for key, value in settings.items()))
    with pytest.raises(RefusedError, match='its treatment is coupon, not coupon = "Mens E-Mail"'):
        invoke(rollout, "start", review.run_id, "--config", config)


@pytest.mark.slow
def test_status_lists_several_policies_and_a_halt_must_name_one():
    new_store()
    for policy in ("first", "second"):
        actions.configure(Journal(policy), config_of(policy, baseline=0.5), OWNER)
    actions.halt(Journal("second"), replace(OWNER, reason="Recall."))
    _, first, second = invoke(rollout, "status").stdout.splitlines()
    assert first.endswith("treat those with risk >= 0.5")
    assert second.endswith("HALTED: treat no one")
    listed = json.loads(invoke(rollout, "status", "--json").stdout)["policies"]
    assert [(each["policy"], each["plan"]) for each in listed] == [
        ("first", "rollout-0"),
        ("second", "halt-none"),
    ]
    with pytest.raises(InputError, match="Name the policy"):
        invoke(rollout, "halt", *WHY)
    with pytest.raises(RefusedError, match="nothing to halt"):
        handlers.halt("mistyped", OWNER)
    with pytest.raises(InputError, match="it must be at most 100 letters"):
        handlers.resume("it's", Signature(reason="Why."))
