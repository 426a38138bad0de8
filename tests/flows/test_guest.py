"""Flows called from a user's own program, which must find its process as it left it."""

import json
import sqlite3
import subprocess
import sys
import traceback
from base64 import b64encode
from contextlib import closing
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import httpx
import pytest
from mlflow.exceptions import MlflowException

from cspi.tasks.review.demo import coupon_experiment
from cspi.tasks.runtime import mlflow_client
from cspi.tasks.runtime.environment import NO_TELEMETRY
from cspi.tasks.runtime.failures import AccessError
from tests.support.servers import SERVER_VARIABLES, refusing_address, user_environment, wait_until

# One program serves three tests, because loading the libraries is most of its cost.
PROGRAM = """
import asyncio, gc, json, logging, os, sys, warnings
gc.set_threshold(100_000)  # The libraries load sooner.

import cspi.tasks.record.listing, cspi.tasks.report.comparison_page, cspi.tasks.review.reproduction
from cspi.flows.cli import compare, reproduce, runs
seen = dict(prefect_for_past_reviews="prefect" in sys.modules)

# The libraries set variables, loggers and filters of their own as they load, so they come first.
import lightgbm, mlflow, prefect, sklearn
from prefect.settings import get_current_settings, temporary_settings
from cspi.flows.review import review
from cspi.flows.rollout import start
from cspi.flows.schedule import scheduled_review
from cspi.tasks.rollout.journal.signature import Signature

SETTINGS = dict(data="rows.csv", score="risk", treatment="coupon", outcome="spend",
                baseline="none", learner="linear", unit_id="id")

def process():
    loggers = ("", "alembic", "cspi", "distributed", "great_expectations", "prefect", "urllib3")
    return dict(
        environment=dict(os.environ),
        prefect=get_current_settings().to_environment_variables(),
        mlflow=[mlflow.get_tracking_uri(), mlflow.get_registry_uri()],
        levels=[logging.getLogger(name).level for name in loggers],
        logging=[logging.raiseExceptions, len(logging.root.handlers)],
        warnings=[str(entry) for entry in warnings.filters if "mlflow" in str(entry[3])],
    )

async def notebook_cell():
    return review(SETTINGS)

before = process()
results = [asyncio.run(notebook_cell()), scheduled_review("policy.toml")]
adopted = [result.decision.adopted for result in results]
seen["with_no_server"] = [before, process(), adopted, os.path.exists("mlflow.db")]

@prefect.flow
def mine():
    with mlflow.start_run() as run:
        before = process()
        result = review({**SETTINGS, "policy": "guest"})
        start(result.run_id, Signature())
        after = process()
        mlflow.log_metric("next", 1.0)
    metrics = mlflow.get_run(run.info.run_id).data.metrics
    return [before, after, metrics, prefect.runtime.flow_run.id, result.run_id]

with temporary_settings({"api.url": sys.argv[1]}):
    seen["in_a_flow_and_a_run"] = mine()
print(json.dumps(seen))
"""
POLICY = """
policy = "scheduled"
data = "rows.csv"
score = "risk"
treatment = "coupon"
outcome = "spend"
baseline = "none"
learner = "linear"
[schedule]
reviews = 2
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The program's working folder, which is also the user's own home."""
    folder, rows = tmp_path_factory.mktemp("guest"), coupon_experiment(6000)
    rows.assign(id=range(len(rows))).to_csv(folder / "rows.csv", index=False)
    (folder / "policy.toml").write_text(POLICY)
    (folder / "uv.lock").touch()
    (folder / "pyproject.toml").touch()
    return folder


@pytest.fixture(scope="module")
def seen(servers, folder):
    """What the program prints. The shared Prefect stands for the user's own."""
    own = {"HOME": folder, "CSPI_HOME": folder / "cspi-home", **dict.fromkeys(SERVER_VARIABLES)}
    result = subprocess.run(
        [sys.executable, "-P", "-c", PROGRAM, servers.prefect_api_url],
        env=user_environment(**own | NO_TELEMETRY),
        cwd=folder,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def query(database, statement):
    with closing(sqlite3.connect(database)) as connection:
        return connection.execute(statement).fetchall()


def test_a_review_in_a_users_flow_and_run_is_their_subflow_and_leaves_their_run_usable(
    servers, seen, folder
):
    before, after, metrics, users_flow, review = seen["in_a_flow_and_a_run"]
    assert after == before
    assert metrics == {"next": 1.0}
    assert query(folder / "mlflow.db", "SELECT count(*) FROM runs") == [(1,)]
    record = folder / "cspi-home/mlflow/mlflow.db"
    assert query(record, f"SELECT status FROM runs WHERE run_uuid = '{review}'") == [("FINISHED",)]
    assert ("live",) in query(record, "SELECT alias FROM registered_model_aliases")
    assert not list(record.parent.rglob("uv.lock"))

    def found(kind, **filters):
        return httpx.post(f"{servers.prefect_api_url}/{kind}/filter", json=filters).json()

    children = {"parent_flow_run_id": {"any_": [users_flow]}}
    [subflow] = found("flow_runs", flow_runs=children, flows={"name": {"any_": ["cspi-review"]}})

    def completed():
        tasks = found("task_runs", flow_runs={"id": {"any_": [subflow["id"]]}})
        return {task["name"] for task in tasks if task["state_type"] == "COMPLETED"}

    assert wait_until(lambda: {"load", "validate", "record"} <= completed(), seconds=60)


def test_a_program_with_no_server_gets_its_reviews_and_their_tasks_stay_in_the_home(seen, folder):
    before, after, adopted, has_own_store = seen["with_no_server"]
    assert after == before
    assert adopted == [True, True]
    database = folder / "cspi-home/prefect/prefect.db"
    assert query(database, "SELECT count(*) FROM flow_run") == [(3,)]
    assert query(database, "SELECT DISTINCT state_type FROM task_run") == [("COMPLETED",)]
    assert not has_own_store
    assert not list((folder / ".prefect").glob("*.db"))


def test_looking_at_past_reviews_does_not_import_prefect(seen):
    assert not seen["prefect_for_past_reviews"]


def test_a_login_in_mlflows_url_reaches_the_server(monkeypatch):
    logins = []

    class Refusing(BaseHTTPRequestHandler):
        def do_GET(self):
            logins.append(self.headers["Authorization"])
            self.send_error(403)

    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        monkeypatch.setenv(
            "MLFLOW_TRACKING_URI", f"http://me:a/b%40c@127.0.0.1:{server.server_port}"
        )
        with pytest.raises(AccessError, match="the user me permission"):
            mlflow_client().get_run("abc")
        server.shutdown()
    assert set(logins) == {f"Basic {b64encode(b'me:a/b@c').decode()}"}


def test_a_login_in_mlflows_url_reaches_no_error_or_output(servers, monkeypatch, capsys, caplog):
    password = "guests-secret"
    monkeypatch.setenv("MLFLOW_TRACKING_URI", servers.mlflow_url.replace("//", f"//me:{password}@"))
    client = mlflow_client()
    client.set_terminated(client.create_run("0").info.run_id)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:{password}@{refusing_address()}")
    with pytest.raises(MlflowException, match=refusing_address()) as caught:
        mlflow_client().get_run("abc")
    error = [*traceback.format_exception(caught.value), caught.value.message]
    assert password not in "".join([*error, *capsys.readouterr(), caplog.text])
    assert not servers.files_holding(password)
