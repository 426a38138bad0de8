"""What `cspi serve` answers, and how it follows the journal."""

import io
import itertools
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pandas as pd
import pytest
from markupsafe import escape
from openfeature import api
from openfeature.contrib.provider.ofrep import OFREPProvider
from openfeature.evaluation_context import EvaluationContext
from prometheus_client.parser import text_string_to_metric_families

from cspi.flows.cli import assign
from cspi.flows.web import following
from cspi.flows.web.access import Access
from cspi.flows.web.ofrep import BATCH, FLAGS, MOST_BATCH_BYTES, MOST_BATCH_UNITS
from cspi.flows.web.server import MOST_BYTES
from cspi.flows.web.tokens import Tokens
from cspi.tasks.rollout import handlers
from cspi.tasks.rollout.gate import actions
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.rollout.serving.plans import live_plan
from cspi.tasks.runtime import ServerError, mlflow_client, tracking_uri
from cspi.tasks.runtime.processes import listen, url_of
from cspi.tasks.runtime.storage import mlflow_artifacts
from cspi.tasks.runtime.supervisor import start_mlflow
from tests.support import policies
from tests.support.plans import shop_trial, shoppers
from tests.support.policies import OVERRIDE, OWNER, config_of, customers, invoke, new_name
from tests.support.servers import mlflow_answers, refusing_address, wait_until
from tests.support.web import ask, client_of, serve_command, served_here, wait_for_plan
from tests.tasks.rollout.test_rules import LEARNT, SEVERAL, Shop

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("own_store")]

LOGGED = ["treatment", "propensity", "group", "plan"]


@pytest.fixture
def warnings():
    return []


@pytest.fixture
def client(warnings, monkeypatch):
    monkeypatch.setattr(following, "DRIFT_SECONDS", 0.3)
    with served_here(Access("127.0.0.1"), warnings.append) as client:
        yield client


def configured(baseline=0.5, **settings):
    config = config_of(new_name(), baseline=baseline, cutoffs=[0.8], **settings)
    actions.configure(Journal(config.policy), config, OWNER)
    return config.policy


def assigned(policy, units, folder):
    units.to_csv(folder / "units.csv", index=False)
    log = invoke(assign, folder / "units.csv", "--policy", policy).stdout
    return pd.read_csv(io.StringIO(log))


def batch(client, policy, units):
    cells = units.astype(object).where(units.notna(), None)
    contexts = cells.rename(columns={"customer": "targetingKey"}).to_dict("records")
    return client.post(f"{BATCH}/{policy}", json={"contexts": contexts}).json()["results"]


def as_log(results):
    return pd.DataFrame({"treatment": int(one["value"]), **one["metadata"]} for one in results)


def metric(client, name, **labels):
    families = text_string_to_metric_families(client.get("/metrics").text)
    samples = (sample for family in families for sample in family.samples)
    return sum(s.value for s in samples if s.name == name and labels.items() <= s.labels.items())


def test_openfeatures_client_gets_what_assign_gives(ramping, client, tmp_path):
    units = customers(10_000, seed=3)
    units.loc[:99, "risk"] = 0.5  # On the cutoff.
    log = assigned(ramping, units, tmp_path)
    assert set(log["group"]) == {"production", "candidate", "holdout"}
    provider = OFREPProvider(str(client.base_url), timeout=60)
    provider.session.trust_env = False
    api.set_provider_and_wait(provider, ramping)
    wait_for_plan(client, ramping, "rollout-1/stage-1")

    details = api.get_client(ramping).get_boolean_details
    got = [
        details(ramping, False, EvaluationContext(str(customer), {"risk": risk}))
        for customer, risk in units.itertuples(index=False)
    ]
    assert {one.error_code for one in got} == {None}
    served = as_log({"value": one.value, "metadata": one.flag_metadata} for one in got)
    pd.testing.assert_frame_equal(served[LOGGED], log[LOGGED], check_exact=True)
    assert [one.variant for one in got] == log["treatment"].astype(str).tolist()
    pd.testing.assert_frame_equal(as_log(batch(client, ramping, units))[LOGGED], log[LOGGED])
    treated = metric(client, "cspi_answers_total", policy=ramping, variant="1")
    assert treated == 2 * log["treatment"].sum()
    assert details("none such", True).error_code == "FLAG_NOT_FOUND"


@pytest.mark.parametrize(
    ("settings", "shifted"),
    [
        (SEVERAL | {"baseline": 0.0, "baseline_arm": "call", "challengers": ["new"]}, "old"),
        (LEARNT, "new"),
    ],
    ids=["challenger", "learnt"],
)
def test_every_kind_of_rule_is_served_watched_and_halted(
    servers, client, tmp_path, settings, shifted
):
    shop, units = Shop(tmp_path, **settings), shoppers(400, seed=50)
    shop.start(shop.review(shop_trial(6_000, seed=1)))
    policy, (log, _) = shop.policy, shop.assign(units)
    wait_for_plan(client, policy, "rollout-1/stage-1")
    results = batch(client, policy, units)
    served = as_log(results).assign(arm=[one["variant"] for one in results])
    assert {"arm", "propensity_call"} <= set(served)
    pd.testing.assert_frame_equal(served, log[served.columns])

    assert not wait_until(lambda: handlers.standing(policy).drift).drift.drifted
    batch(client, policy, units.assign(**{shifted: units[shifted] + 5}))
    wait_until(lambda: client.get("/health").json()["policies"][policy]["drifted"])

    client.headers["X-API-Key"] = Tokens().add("dana", ["operator"])
    page = client.get(f"/policies/{policy}").text
    assert escape(live_plan(shop.state).new.describe(typeset=True)) in page
    assert 'value="all:call"' in page
    client.post(f"/policies/{policy}/halt", data={"to": "all:call", "reason": "A test."})
    wait_for_plan(client, policy, "halt-all")
    assert ask(client, policy).json()["variant"] == "call"


def test_a_bad_unit_gets_an_error_and_fails_alone(client):
    policy = configured(rollout={"holdout": 0.2})
    wait_for_plan(client, policy, "rollout-0")
    good = {"targetingKey": "12", "risk": 0.8}
    answer = ask(client, policy, **good).json()
    alike = [
        {"targetingKey": 12, "risk": "0.8", "unread": [{}]},
        {"targetingKey": 12.0, " RISK": 0.8},
        *({"Customer": 12, "targetingKey": f"someone-{n}", "risk": 0.8} for n in range(40)),
    ]
    invalid = [
        *(good | {"risk": risk} for risk in (None, "", "high", [0.8], {}, float("nan"), 10**400)),
        *(good | {"targetingKey": key} for key in (1e300, "1.23457E+18", True, [1], "\ud800")),
        {"targetingKey": "12"},
        [good],
    ]
    nameless = [{"risk": 0.8}, good | {"targetingKey": ""}, good | {"targetingKey": None}]
    contexts = [*invalid, *nameless, *alike]
    body = json.dumps({"contexts": contexts})
    results = client.post(f"{BATCH}/{policy}", content=body).json()["results"]
    codes = ["INVALID_CONTEXT"] * len(invalid) + ["TARGETING_KEY_MISSING"] * len(nameless)
    assert [one.get("errorCode") for one in results[: len(codes)]] == codes
    assert results[len(codes) :] == [answer] * len(alike)
    assert "risk" in results[0]["errorDetails"]
    for context, result in zip(contexts[: len(codes)], results, strict=False):
        alone = client.post(f"{FLAGS}/{policy}", content=json.dumps({"context": context}))
        assert (alone.status_code, alone.json()) == (400, result)

    for route in (f"{FLAGS}/{policy}", FLAGS, f"{BATCH}/{policy}"):
        for body in (b"{", b"[]", b"\xff", b"[" * 100_000):
            refused = client.post(route, content=body)
            assert (refused.status_code, refused.json()["errorCode"]) == (400, "PARSE_ERROR")
    unknown = ask(client, "nothing")
    assert (unknown.status_code, unknown.json()["key"]) == (404, "nothing")
    assert "nothing" not in client.get("/metrics").text


def test_requests_have_limits(client):
    policy = configured()
    wait_for_plan(client, policy, "rollout-0")

    def status(route, key, content, size):
        return client.post(route, content=json.dumps({key: content}).ljust(size)).status_code

    one, many = f"{FLAGS}/{policy}", f"{BATCH}/{policy}"
    for over, expected in ((0, 200), (1, 413)):
        assert status(one, "context", {"risk": 1}, MOST_BYTES + over) == expected
        assert status(many, "contexts", [], MOST_BATCH_BYTES + over) == expected
        assert status(many, "contexts", [{"risk": 1}] * (MOST_BATCH_UNITS + over), 0) == expected
    assert client.post(one, content=iter([b" " * MOST_BYTES, b"{}"])).status_code == 413


def test_the_bulk_route_answers_for_every_policy_and_its_etag_follows_the_answer(client):
    low, high, other = configured(0.2), configured(0.9), configured(score="age")
    wait_for_plan(client, other, "rollout-0")

    def bulk(risk, etag=""):
        context = {"targetingKey": "1", "risk": risk}
        return client.post(FLAGS, json={"context": context}, headers={"If-None-Match": etag})

    first = bulk(0.5)
    flags, etag = {flag["key"]: flag for flag in first.json()["flags"]}, first.headers["ETag"]
    assert (flags[low]["value"], flags[high]["value"]) == (True, False)
    assert flags[other]["errorCode"] == "INVALID_CONTEXT"
    assert (bulk(0.5, etag).status_code, bulk(0.95, etag).status_code) == (304, 200)
    handlers.halt(low, OWNER)
    wait_for_plan(client, low, "halt-none")
    assert bulk(0.5, etag).status_code == 200


def test_every_change_reaches_a_running_server(ramping, client, tmp_path):
    units = customers(300, seed=2)

    def follows(plan):
        wait_for_plan(client, ramping, plan)
        served, log = as_log(batch(client, ramping, units)), assigned(ramping, units, tmp_path)
        pd.testing.assert_frame_equal(served[LOGGED], log[LOGGED])

    policies.stage_log(ramping).to_csv(tmp_path / "log.csv", index=False)
    assert policies.check(ramping, tmp_path / "log.csv").verdict == "advance"
    follows("rollout-1/stage-2")
    handlers.halt(ramping, OWNER, "all")
    follows("halt-all")
    answer = ask(client, ramping).json()  # A halt needs neither score nor id.
    assert (answer["value"], answer["reason"]) == (True, "DISABLED")
    assert metric(client, "cspi_halted", policy=ramping) == 1
    handlers.resume(ramping, OWNER)
    handlers.roll_back(ramping, OWNER)
    follows("rollout-0")


def test_drift_is_told_where_an_operator_looks(ramping, client, warnings):
    wait_for_plan(client, ramping, "rollout-1/stage-1")
    units = customers(1_000, seed=4)
    batch(client, ramping, pd.concat([units, units.iloc[[0] * 3_000]]))  # One unit keeps asking.
    sound = wait_until(lambda: handlers.standing(ramping).drift).drift
    assert (sound.drifted, sound.units <= 1_000, warnings) == (False, True, [])

    batch(client, ramping, units.assign(risk=100 * units["risk"]))
    wait_until(lambda: handlers.standing(ramping).drift.drift.drifted)
    assert len(warnings) == 1
    assert "have drifted" in warnings[0]
    assert client.get("/health").json()["policies"][ramping]["drifted"]
    assert metric(client, "cspi_drifted", policy=ramping) == 1
    assert "have drifted" in client.get(f"/policies/{ramping}").text


def test_a_journal_that_cannot_be_read_keeps_its_plan_and_holds_up_no_other(
    tmp_path, monkeypatch, warnings
):
    policies.use_store(monkeypatch, tmp_path)
    monkeypatch.setattr(following, "STALE_SECONDS", 1)
    broken, sound = configured(), configured()
    with served_here(Access("127.0.0.1"), warnings.append) as client:
        mlflow_client().log_param(Journal(broken).run_id, "event-000001", '{"format": 99}')
        handlers.halt(sound, OWNER)
        wait_for_plan(client, sound, "halt-none")
        wait_until(lambda: "stale_seconds" in ask(client, broken, risk=0.8).json()["metadata"])
        health = client.get("/health").json()
    assert (health["status"], list(health["faults"])) == ("stale", [broken])
    assert ["Upgrade cspi" in warning for warning in warnings] == [True]
    with served_here(Access("127.0.0.1")) as client:
        assert ask(client, broken, risk=0.8).status_code == 500
        flags = client.post(FLAGS, json={"context": {"risk": 0.8}}).json()["flags"]
        overview = client.get("/").text
    assert {one["key"]: one.get("errorCode") for one in flags} == {broken: "GENERAL", sound: None}
    assert "Upgrade cspi" in overview
    assert f"/policies/{sound}" in overview


def test_a_server_does_not_start_without_mlflow(monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://{refusing_address()}")
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with pytest.raises(ServerError, match="no plan to start with"), following.Follower(print):
        pass


def test_under_load_no_request_fails_and_none_mixes_two_plans(ramping, tmp_path):
    """Through a promotion, a halt, and an outage during which the policy is resumed."""
    units, done, plans = customers(40, seed=5), threading.Event(), {}

    def note_plan():
        plan = live_plan(Journal(ramping).state)
        plans[plan.name] = plan.assign(units)[LOGGED].to_dict("records")
        return plan.name

    def load(url):
        """Each request's results, with the rows that they are for."""
        requests = []
        with client_of(url) as client:
            for row, unit in itertools.cycle(enumerate(units.to_dict("records"))):
                requests.append([(row, ask(client, ramping, **unit).raise_for_status().json())])
                if row % 10 == 0:
                    requests.append(list(enumerate(batch(client, ramping, units))))
                if done.wait(0.02):
                    break
        return requests

    store = {
        "MLFLOW_BACKEND_STORE_URI": tracking_uri(),
        "MLFLOW_DEFAULT_ARTIFACT_ROOT": mlflow_artifacts().as_uri(),
    }
    listener, log = listen(0), tmp_path / "serve.log"
    url, port = url_of(listener), listener.getsockname()[1]
    with ExitStack() as running:
        mlflow = running.enter_context(ExitStack())
        mlflow.enter_context(start_mlflow(listener, store))
        wait_until(lambda: mlflow_answers(url))
        client = running.enter_context(serve_command(log, MLFLOW_TRACKING_URI=url))
        pool = running.enter_context(ThreadPoolExecutor())
        running.callback(done.set)
        loads = [pool.submit(load, client.base_url) for _ in range(4)]

        def under_load(plan):
            wait_until(lambda: metric(client, "cspi_answers_total", plan=plan) > 200)

        under_load(note_plan())
        handlers.promote(ramping, OVERRIDE)
        under_load(note_plan())
        handlers.halt(ramping, OWNER)
        under_load(note_plan())

        mlflow.close()
        handlers.resume(ramping, OWNER)  # Straight into the store.
        wait_until(lambda: client.get("/health").json()["outage"])
        stale = wait_until(lambda: ask(client, ramping).json()["metadata"].get("stale_seconds"))
        assert metric(client, "cspi_plan_age_seconds", policy=ramping) >= stale
        assert client.get("/health").json()["status"] == "stale"
        assert client.get("/").status_code == 503
        mlflow.enter_context(start_mlflow(listen(port), store))
        wait_for_plan(client, ramping, "rollout-1")
        wait_until(lambda: client.get("/health").json()["status"] == "ok")
        done.set()
        requests = [request for each in loads for request in each.result()]

    named = [{result["metadata"]["plan"] for _, result in request} for request in requests]
    assert {frozenset(names) for names in named} == {frozenset([name]) for name in plans}
    assert len(plans) == 3
    for row, result in itertools.chain(*requests):
        given = {"treatment": result["value"], **result["metadata"]}
        assert plans[given["plan"]][row].items() <= given.items()
    assert "The last plans are served" in log.read_text()
