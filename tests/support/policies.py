"""A shop's coupon policy, and what the tests do to it, in this process or in a forked one."""

import json
import os
import secrets
import zlib
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
from click.testing import CliRunner

from cspi.tasks.config.checked import Config
from cspi.tasks.rollout.gate import actions, budget
from cspi.tasks.rollout.gate.submission import read_submission
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.rollout.ramp import checking
from cspi.tasks.rollout.serving.plans import live_plan
from cspi.tasks.rollout.serving.registry import Registry, model_name, open_policy
from cspi.tasks.runtime import mlflow_client
from cspi.tasks.runtime.storage import mlflow_database, sqlite_url
from cspi.tasks.runtime.tracking import create_store, tracking_uri

OWNER = Signature("policy-owner", "As planned.")
OVERRIDE = replace(OWNER, override=True)
SETTINGS = {
    "data": "coupons.csv",
    "score": "risk",
    "treatment": "coupon",
    "outcome": "spend",
    "unit_id": "customer",
    "baseline": "none",
    "cutoffs": [0.5, 0.8],
    "method": "full-band",
    "learner": "linear",
}
_NAMES_GIVEN = Counter()
_EMPTY_STORE = []
_ADOPTIONS = {}


def new_name():
    """The name salts the ramp's hash, so it depends on the test alone and not on chance."""
    test = os.environ["PYTEST_CURRENT_TEST"]
    _NAMES_GIVEN[test] += 1
    return f"coupon-{zlib.crc32(test.encode()):x}-{_NAMES_GIVEN[test]}"


def new_store():
    """Give the home an empty SQLite store. MLflow takes seconds to make one, so it is copied."""
    database = mlflow_database()
    if not _EMPTY_STORE:
        create_store(database)
        _EMPTY_STORE.append(database.read_bytes())
    elif not database.exists():
        database.parent.mkdir(parents=True, exist_ok=True)
        database.write_bytes(*_EMPTY_STORE)


def use_store(monkeypatch, home):
    """Use a home's SQLite store, which answers four times as fast as the shared server."""
    monkeypatch.setenv("CSPI_HOME", str(home))
    monkeypatch.setenv("MLFLOW_TRACKING_URI", sqlite_url(mlflow_database()))
    new_store()


def config_of(policy, **settings):
    return Config(SETTINGS | {"policy": policy} | settings)


def customers(rows, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"customer": seed * 10**6 + np.arange(rows), "risk": rng.random(rows)})


def with_spend(units, treated, effect, seed):
    """The coupon adds `effect` above a risk of 0.5, and takes as much away below it."""
    noise = np.random.default_rng([seed, 1]).normal(size=len(units))
    return units.assign(spend=treated * effect * np.sign(units["risk"] - 0.5) + noise)


def write_trial(path, effect=1.0, seed=0, rows=1_500):
    units = customers(rows, seed)
    coupon = np.random.default_rng([seed, 2]).integers(0, 2, rows)
    with_spend(units.assign(coupon=coupon), coupon, effect, seed).to_csv(path, index=False)
    return str(path)


def stage_log(policy, effect=1.0, seed=1, rows=6_000):
    """What the policy's present plan logs, with the outcome joined on."""
    units = customers(rows, seed)
    log = units.join(live_plan(Journal(policy).state).assign(units))
    return with_spend(log, log["treatment"], effect, seed)


def reviewed(data, policy=None, **settings):
    """Run a real review, and return it as the gate reads it."""
    return read_submission(review(config_of(policy or new_name(), data=data, **settings)))


def first_adoption(data):
    """A review that adopts 0.5 in place of none. It is run once for each store."""
    if (store := tracking_uri()) not in _ADOPTIONS:
        worker = os.environ.get("PYTEST_XDIST_WORKER", "main")
        _ADOPTIONS[store] = reviewed(data, f"first-adoption-{worker}")
    return _ADOPTIONS[store]


def reviewed_as(policy, submission):
    """The same review, as though it had been run under another policy's name."""
    record = submission.record
    spend(Config(record.settings).changed(policy=policy), record.data.sha256, submission.run_id)
    return replace(submission, policy=policy)


def spend(config, data="rows", run_id=None, scheduled=False):
    return budget.spend(config, data, run_id or secrets.token_hex(16), scheduled)[0]


def act(policy, action, *arguments):
    with open_policy(policy) as journal:
        return action(journal, *arguments)


def start(submission, signature=OWNER, rules=None):
    return act(submission.policy, actions.start, submission, signature, rules)


def check(policy, path, **settings):
    with open_policy(policy) as journal:
        inquiry = checking.open_inquiry(journal.state, {"data": str(path), **settings})
        if earlier := checking.earlier_verdict(journal.state, inquiry):
            return earlier
        comparison = checking.compare(journal.state, inquiry)
        return checking.record_verdict(journal, inquiry, comparison, OWNER)


def registered(policy):
    """The name of the plan behind each alias."""
    client, name = mlflow_client(), model_name(policy)
    return {
        alias: client.get_model_version(name, str(number)).tags["cspi.plan"]
        for alias, number in Registry(Journal(policy)).aliases().items()
    }


def invoke(module, *arguments):
    return CliRunner().invoke(module.command, list(map(str, arguments)), catch_exceptions=False)


def served(policy, records):
    import mlflow.pyfunc
    from mlflow.pyfunc.scoring_server import invocations

    model = mlflow.pyfunc.load_model(f"models:/{model_name(policy)}@live")
    body = json.dumps({"dataframe_records": records})
    answer = invocations(body, "application/json", model, model.metadata.get_input_schema())
    return json.loads(answer.response)["predictions"]


def review(settings):
    from cspi.flows.review import review

    return review(settings).run_id


def race_to_promote(meet, policy):
    with open_policy(policy) as journal:
        meet()
        return actions.promote(journal, OWNER)


def race_to_start(meet, submission):
    with open_policy(submission.policy) as journal:
        meet()
        return actions.start(journal, submission, OVERRIDE)


def race_to_spend(meet, look):
    policy, data = look
    config = budget.as_scheduled(config_of(policy, schedule={"reviews": 3}), Journal(policy).state)
    meet()
    return spend(config, data, scheduled=True)


def race_to_review(meet, settings):
    from cspi.flows.review import review

    meet()
    return review(settings, scheduled=True).record.budget
