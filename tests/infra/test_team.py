import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import httpx
import psutil
import pytest

from tests.support.postgres import postgres_cluster
from tests.support.servers import (
    PATIENCE,
    descendants,
    started,
    still_running,
    user_environment,
    wait_until,
)

SCRIPT = Path(__file__).parents[2] / "infra" / "team.py"
TEAM = [sys.executable, SCRIPT, "--prefect-port", "0", "--mlflow-port", "0"]
FLOW = """
import os
from prefect import flow
from cspi.tasks.runtime import experiment_id, mlflow_client

@flow
def note():
    client = mlflow_client()
    run = client.create_run(experiment_id("team")).info.run_id
    client.log_text(run, f"has the login: {'PGPASSWORD' in os.environ}", "note.txt")
"""
# A flow's way in comes first, because the command's changes the environment.
READ_POOL = """
from cspi.tasks.runtime.session import callers_server, prefect_session
for way_in in (callers_server, prefect_session):
    with way_in():
        from prefect import get_client
        print(get_client(sync_client=True).read_work_pool("cspi").name)
"""

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def login():
    with postgres_cluster() as variables:
        yield variables


def run_on_the_worker(prefect, folder):
    (folder / "note.py").write_text(FLOW)
    deployment = {
        "name": "note",
        "flow_id": prefect.post("/flows/", json={"name": "note"}).json()["id"],
        "work_pool_name": "cspi",
        "path": str(folder),
        "entrypoint": "note.py:note",
    }
    deployment_id = prefect.post("/deployments/", json=deployment).json()["id"]
    run_id = prefect.post(f"/deployments/{deployment_id}/create_flow_run", json={}).json()["id"]

    def final_state():
        state = prefect.get(f"/flow_runs/{run_id}").json()["state"]
        return state["type"] in ("COMPLETED", "FAILED", "CRASHED") and state

    return wait_until(final_state)


def command_line(process):
    """The flow's own process may be just ending."""
    with suppress(psutil.NoSuchProcess):
        return process.cmdline()
    return []


def dump(database, login):
    environment = user_environment(**login)
    return subprocess.check_output(["pg_dump", database], env=environment, text=True)


def test_a_flow_runs_on_the_worker_and_is_kept_in_postgres_without_the_password(
    login, tmp_path, run_cspi
):
    home, flows = tmp_path / "home", tmp_path / "flows"
    flows.mkdir()
    with (
        started(TEAM, home, PREFECT_WORKER_QUERY_SECONDS=1, **login) as (team, servers),
        httpx.Client(base_url=servers.prefect_api_url, timeout=PATIENCE) as prefect,
    ):
        prefect.auth = prefect_login = tuple(
            (home / "prefect-login").read_text().strip().split(":")
        )
        command = [sys.executable, "-P", "-c", READ_POOL]  # On the home, no login need be set.
        pools = subprocess.check_output(command, env=user_environment(CSPI_HOME=home))
        assert pools == b"cspi\ncspi\n"
        state = run_on_the_worker(prefect, flows)
        assert state["type"] == "COMPLETED", (home / "logs" / "prefect-worker.log").read_text()
        assert prefect.get("/work_pools/cspi", auth=None).status_code == 401
        children = descendants(team)
        arguments = [word for child in children for word in command_line(child)]
        team.terminate()
        output = team.communicate()[0]

    assert (team.returncode, still_running(children)) == (0, [])
    [note] = (home / "artifacts").rglob("note.txt")
    assert note.read_text() == "has the login: False"
    prefect_dump, mlflow_dump = dump("cspi_prefect", login), dump("cspi_mlflow", login)
    assert state["id"] in prefect_dump
    assert note.parents[1].name in mlflow_dump
    assert not list(home.rglob("*.db"))
    assert "cspi.tasks.runtime.prefect_adapter" in arguments
    logs = [log.read_text() for log in (home / "logs").iterdir()]
    everything = "\n".join([output, prefect_dump, mlflow_dump, *arguments, *logs])
    assert login["PGPASSWORD"].removeprefix("p@ss/") not in everything
    assert prefect_login[1] not in everything
    assert servers.files_holding(prefect_login[1]) == ["prefect-login"]
    assert (home / "prefect-login").stat().st_mode & 0o777 == 0o600
    assert f"is in {home / 'prefect-login'}" in output

    stopped = run_cspi("runs", env={"CSPI_HOME": home})
    assert (stopped.returncode, "its servers are down" in stopped.stderr) == (1, True)
    assert not list(home.rglob("*.db"))

    subprocess.run(["dropdb", "cspi_mlflow"], env=user_environment(**login), check=True)
    environment = user_environment(CSPI_HOME=home, **login)
    emptied = subprocess.run(
        TEAM, env=environment, capture_output=True, text=True, timeout=PATIENCE
    )
    assert (emptied.returncode, "has no database cspi_mlflow" in emptied.stderr) == (2, True)


def test_a_wrong_password_is_refused_in_one_line_that_does_not_quote_it(login):
    environment = user_environment(**{**login, "PGPASSWORD": "not-the-one"})
    result = subprocess.run(TEAM, env=environment, capture_output=True, text=True)
    assert result.returncode == 2
    [line] = result.stderr.splitlines()
    assert "password authentication failed" in line
    assert "not-the-one" not in line
