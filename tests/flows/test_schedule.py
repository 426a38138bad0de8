import json
import sqlite3
from contextlib import closing
from dataclasses import replace

import httpx
import pandas as pd
import pytest

from cspi import pipeline
from cspi.errors import InputError
from cspi.flows.schedule import scheduled_review
from cspi.tasks.config.sections import Schedule
from cspi.tasks.review import backends, steps, webhook
from cspi.tasks.review.schedule import cron_of, open_budget, read_scheduled
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime import prefect_session
from cspi.tasks.runtime.failures import RefusedError
from tests.support.policies import SETTINGS, new_name, write_trial
from tests.support.servers import PATIENCE, refusing_address
from tests.support.webhooks import TOKEN, receiver


@pytest.fixture
def hook(monkeypatch):
    monkeypatch.setattr(webhook, "RETRY_DELAYS", (0, 0))
    with receiver() as server:
        monkeypatch.setenv("HOOK", f"http://{server.address}")
        yield server


@pytest.fixture
def policy_file(tmp_path):
    def write(**changes):
        settings = SETTINGS | {"policy": new_name()} | changes
        lines = [f"{key} = {json.dumps(value)}" for key, value in settings.items()]
        schedule = ["[schedule]", "reviews = 2", "retry_seconds = 0", 'webhook = "${HOOK}"']
        (tmp_path / "policy.toml").write_text("\n".join([*lines, *schedule]))
        return str(tmp_path / "policy.toml")

    return write


@pytest.fixture
def reads(monkeypatch):
    """Counts a review's attempts to read its data, and takes the waits out from between them."""
    attempts, read_rows = [], backends.read_rows
    monkeypatch.setattr(
        backends, "read_rows", lambda config: attempts.append(1) or read_rows(config)
    )
    monkeypatch.setattr(steps, "load", steps.load.with_options(retry_delay_seconds=0.01))
    return attempts


def test_reviews_spend_their_shares_and_tell_of_an_adoption_and_of_the_end(
    servers, hook, policy_file, tmp_path
):
    path, data = policy_file(), tmp_path / "coupons.csv"
    hook.statuses = [500] * 3
    with prefect_session():
        write_trial(data, effect=-1.0)
        assert not scheduled_review(path).decision.adopted
        assert hook.told == []
        write_trial(data)
        adoption = scheduled_review(path)
        write_trial(data, seed=1)
        with pytest.raises(RefusedError, match="run out"):
            scheduled_review(path)
    assert (adoption.decision.gamma, adoption.record.budget.spent) == (0.025, 0.05)
    assert [told["event"] for told in hook.told] == ["adopt", "adopt", "adopt", "budget"]
    assert (hook.told[0]["run_id"], hook.told[0]["cutoff"]) == (adoption.run_id, 0.5)
    assert hook.told[0]["text"].endswith(f"To roll it out: cspi rollout start {adoption.run_id}")
    assert "run out" in open_budget(read_scheduled(tmp_path / "policy.toml"))

    about = {"logs": {"text": {"query": "webhook"}}}
    logs = httpx.post(f"{servers.prefect_api_url}/logs/filter", json=about, timeout=PATIENCE)
    assert "The webhook could not be told (HTTP status 500)" in logs.text
    assert "prefect.db" in servers.files_holding("flow_run")
    assert servers.files_holding(TOKEN) == []


def test_an_adoption_is_told_with_its_doubts_and_weaknesses(
    servers, hook, policy_file, tmp_path, monkeypatch
):
    doubt, decide = "The treated share changes with the week.", pipeline.decide
    monkeypatch.setattr(pipeline, "decide", lambda *given: replace(decide(*given), doubts=(doubt,)))
    write_trial(tmp_path / "coupons.csv")
    scheduled_review(policy_file(guard=False))
    (told,) = hook.told
    assert (told["event"], told["doubts"]) == ("adopt", [doubt])
    assert f"DOUBT: {doubt} But the review had no small-sample guard. The gate" in told["text"]
    assert "To roll it out" not in told["text"]


def test_bad_data_is_told_and_not_retried(servers, hook, policy_file, reads):
    with pytest.raises(InputError, match="There is no file"):
        scheduled_review(policy_file())
    assert (len(reads), [told["event"] for told in hook.told]) == (1, ["failure"])


def test_a_database_that_is_down_is_retried_and_its_password_is_told_to_no_one(
    servers, hook, policy_file, reads, tmp_path
):
    pytest.importorskip("psycopg")
    url = f"postgresql+psycopg://shop:pa55word@{refusing_address()}/shop"
    path = policy_file(data=url, query="SELECT 1")
    with (tmp_path / "policy.toml").open("a") as file:
        file.write("\nretries = 1")
    with prefect_session(), pytest.raises(ConnectionError):
        scheduled_review(path)
    assert len(reads) == 2 * 4  # Each of the two reviews tries four times.
    (told,) = hook.told
    assert "Could not connect" in told["reason"]
    assert "pa55word" not in json.dumps(told)
    assert servers.files_holding("pa55word") == []


def test_a_review_is_tried_again_when_mlflow_comes_back(
    servers, hook, policy_file, tmp_path, monkeypatch
):
    with closing(sqlite3.connect(tmp_path / "shop.db")) as database:
        pd.read_csv(write_trial(tmp_path / "coupons.csv")).to_sql("trial", database)
    path = policy_file(data=f"sqlite:///{tmp_path}/shop.db", query="SELECT * FROM trial")
    addresses = iter([f"http://{refusing_address()}"])
    settle = steps.settle

    def settle_and_move_mlflow(*arguments):
        monkeypatch.setenv("MLFLOW_TRACKING_URI", servers.mlflow_url)
        config = settle(*arguments)
        monkeypatch.setenv("MLFLOW_TRACKING_URI", next(addresses, servers.mlflow_url))
        return config

    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    monkeypatch.setattr(steps, "settle", settle_and_move_mlflow)
    policy = scheduled_review(path).record.policy
    assert [told["event"] for told in hook.told] == ["adopt"]
    assert [account.looks for account in Journal(policy).state.accounts.values()] == [1]


def test_a_mistake_in_the_config_is_told_too(servers, hook, policy_file):
    with pytest.raises(InputError):
        scheduled_review(policy_file(gama=0.1))
    assert 'Did you mean "gamma"' in hook.told[0]["text"]


def test_a_webhook_that_fails_is_named_by_its_fault_alone(hook):
    hook.statuses = [503, 404]
    assert "404" in webhook.notify("${HOOK}", "adopt", "<!channel>", {})
    assert [told["text"] for told in hook.told] == ["&lt;!channel&gt;"] * 2
    closed = f"http://{refusing_address()}/{TOKEN}"
    assert (
        webhook.notify(closed, "adopt", "", {}) == "The webhook could not be told (ConnectError)."
    )


def test_a_schedule_is_checked_before_it_is_served(policy_file, tmp_path, monkeypatch):
    policy_file(method="naive")
    with pytest.raises(InputError, match="environment variable HOOK"):
        read_scheduled(tmp_path / "policy.toml")
    monkeypatch.setenv("HOOK", "unused")
    with pytest.raises(InputError, match="naive tests nothing"):
        read_scheduled(tmp_path / "policy.toml")
    policy_file()
    with pytest.raises(InputError, match="nor one that Apprise can read"):
        read_scheduled(tmp_path / "policy.toml")
    with pytest.raises(InputError, match=r"(?s)cron in .*'monthly'.*timezone in .*'Mars'"):
        cron_of(Schedule(gamma=0.05, reviews=12, cron="monthly", timezone="Mars"))
