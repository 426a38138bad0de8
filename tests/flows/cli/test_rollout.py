"""`cspi rollout` and `cspi assign`. `test_loop.py` takes them through a whole rollout."""

import io
import json
import subprocess
import sys
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import httpx
import pandas as pd
import pytest

from cspi.errors import InputError
from cspi.flows.cli import assign, rollout
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.rollout.gate import actions
from cspi.tasks.rollout.journal.events import Approved, Promoted, Release, Started
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime.failures import RefusedError
from tests.support.policies import OWNER, SETTINGS, customers, invoke, new_name, new_store
from tests.support.servers import PATIENCE, refusing_address, user_environment

WITHOUT_PREFECT = "import sys; sys.modules['prefect'] = None; import cspi.flows.cli as c; c.main()"


@pytest.mark.slow
def test_a_policy_is_configured_served_and_shown_without_any_server(tmp_path):
    new_store()
    config, units, log = tmp_path / "policy.toml", tmp_path / "units.csv", tmp_path / "log.parquet"
    settings = [f"{k} = {json.dumps(v)}" for k, v in (SETTINGS | {"baseline": 0.5}).items()]
    config.write_text("\n".join([*settings, "[rollout]", "holdout = 0.2"]))
    customers(100, seed=1).rename(columns={"customer": "id"}).to_csv(units, index=False)

    with pytest.raises(InputError, match="nothing in production"):
        invoke(assign, units, "--config", config)
    with pytest.raises(InputError, match="Nothing is recorded"):
        invoke(rollout, "status", "--policy", "mistyped")
    assert "those with risk >= 0.5" in invoke(rollout, "configure", config, "--by", "owner").stdout
    assert "in force already" in invoke(rollout, "configure", config).stdout

    with pytest.raises(InputError, match="--unit-id"):
        invoke(assign, units)
    invoke(assign, units, "--unit-id", "id", "--output", log)
    assert set(pd.read_parquet(log)["propensity"]) == {0.1, 0.9}
    with pytest.raises(InputError, match="exists"):
        invoke(assign, units, "--unit-id", "id", "--output", log)

    invoke(rollout, "renew", config, "--reason", "A new year.")
    status = json.loads(invoke(rollout, "status", "--json").stdout)
    assert (status["production"]["cutoff"], status["candidate"]) == (0.5, None)
    assert status["aliases"] == {"live": 1, "production": 1}
    assert status["budgets"] == [
        {"baseline": 0.5, "looks": 0, "spent": 0, "limit": 0.05, "reviews": 1}
    ]
    first, second = json.loads(invoke(rollout, "history", "--json").stdout)["events"]
    assert (first["kind"], first["by"], second["reason"]) == ("configure", "owner", "A new year.")
    with pytest.raises(RefusedError, match="no ramp"):
        invoke(rollout, "promote")

    def without_prefect(*arguments):
        command = [sys.executable, "-P", "-c", WITHOUT_PREFECT, *arguments]
        return subprocess.run(command, env=user_environment(), capture_output=True, text=True)

    printed = without_prefect("assign", units, "--unit-id", "id")
    assert printed.stderr.endswith("units are treated, by the plan rollout-0.\n"), printed.stderr
    treatment = pd.read_csv(io.StringIO(printed.stdout))["treatment"]
    assert treatment.equals(pd.read_parquet(log)["treatment"])
    refused = without_prefect("rollout", "rollback", "--reason", "None is needed.")
    assert (refused.returncode, refused.stderr[:19]) == (3, "Refused: No rollout")


def test_a_promotion_is_refused_if_another_overtakes_it_and_is_done_if_run_again(
    servers, monkeypatch
):
    policy = new_name()
    old = Release(cutoff=0.9, score="risk", treat_below=False, unit="id")
    new = replace(old, cutoff=0.5, number=1)
    Journal(policy).append(
        lambda _: Started(candidate=new, production=old, rules=RolloutRules(stages=(1,)))
    )

    def overtaken_before_it_reads(*_):
        actions.promote(Journal(policy), OWNER)
        return policy

    with monkeypatch.context() as patch:
        patch.setattr(rollout, "named_policy", overtaken_before_it_reads)
        with pytest.raises(RefusedError, match="promoted by policy-owner"):
            invoke(rollout, "promote")
    again = invoke(rollout, "promote", "--policy", policy)
    assert (again.exit_code, again.stdout[:21]) == (0, "The promotion is done")
    assert [type(event) for event in Journal(policy).state.history] == [Started, Promoted]

    with pytest.raises(RefusedError, match="nothing to promote"):
        actions.promote(Journal(policy), OWNER, datetime.now(UTC) + timedelta(days=1))
    Journal(policy).append(lambda _: Approved(run_id="another run"))
    with pytest.raises(RefusedError, match="nothing to promote"):
        invoke(rollout, "promote", "--policy", policy)


def test_a_check_gives_prefect_no_password(servers):
    url = f"postgresql://shop:pa55word@{refusing_address()}/shop"
    with pytest.raises(RefusedError, match="no ramp"):
        invoke(rollout, "check", url, "--query", "SELECT 1", "--policy", "never-started")
    named = {"flows": {"name": {"any_": ["cspi-rollout-check"]}}}
    runs = httpx.post(f"{servers.prefect_api_url}/flow_runs/filter", json=named, timeout=PATIENCE)
    assert "never-started" in runs.text
    assert "pa55word" not in runs.text
