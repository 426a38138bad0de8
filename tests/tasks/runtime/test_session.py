import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
from prefect import flow, get_client, task
from prefect.client.schemas.filters import FlowRunFilter
from prefect.runtime import flow_run

from cspi.tasks.runtime import ServerError, flow_run_url, home, prefect_session
from tests.support.servers import refusing_address, reload_prefect_settings, user_environment
from tests.tasks.runtime.test_origins import require_closed_to_other_sites

FAILING_COMMAND = """
import psutil
from cspi.tasks.runtime import flow_run_url, prefect_session
from cspi.tasks.runtime.environment import collect_less_often

collect_less_often()
try:
    with prefect_session():
        from prefect import flow, task
        from prefect.settings import get_current_settings

        input(f"{get_current_settings().api.url}\\n")  # The test now tries the server itself.

        @task
        def divide(number):
            return 1 / number

        @flow
        def countdown():
            print(flow_run_url("abc"))
            for number in range(20, -1, -1):
                divide(number)

        countdown()
except ZeroDivisionError:
    print("failed, leaving", psutil.Process().children(recursive=True))
"""


@pytest.fixture(autouse=True)
def _prefect_forgets_wrong_addresses(monkeypatch):
    """Prefect keeps the settings that it last read, and the next test would inherit them."""
    yield
    monkeypatch.undo()
    reload_prefect_settings()


@task
def double(number):
    return 2 * number


@flow
def doubling():
    for number in range(5):
        double(number)
    return flow_run.id


def test_prefect_holds_every_task_as_completed_when_the_session_ends(servers):
    with prefect_session():
        run_id = doubling()
    with get_client(sync_client=True) as client:
        runs = client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [run_id]}))
    assert [run.state_name for run in runs] == ["Completed"] * 5
    ui = servers.prefect_api_url.removesuffix("/api")
    assert flow_run_url(run_id) == f"{ui}/runs/flow-run/{run_id}"


@pytest.mark.slow
def test_a_temporary_server_is_closed_to_other_sites_and_keeps_a_failed_flows_tasks(tmp_path):
    (tmp_path / "uvicorn.py").write_text("raise SystemExit('the user has a file of this name')")
    command = [sys.executable, "-P", "-c", FAILING_COMMAND]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(command, env=user_environment(), cwd=tmp_path, text=True, **pipes) as run:
        require_closed_to_other_sites(run.stdout.readline().strip())
        assert run.communicate("\n") == ("None\nfailed, leaving []\n", "")
    # With this note, a later `cspi up` on the home would take its block types as registered.
    assert not (home() / "prefect" / "memo_store.toml").exists()
    with closing(sqlite3.connect(home() / "prefect" / "prefect.db")) as database:
        states = database.execute("SELECT state_name, count(*) FROM task_run GROUP BY 1")
        assert dict(states) == {"Completed": 20, "Failed": 1}


@pytest.mark.slow
def test_a_named_server_that_does_not_answer_is_one_line_without_the_password(monkeypatch):
    monkeypatch.setenv("PREFECT_API_AUTH_STRING", "")  # So that it is taken out afterwards.
    address = f"{refusing_address()}/api"
    monkeypatch.setenv("PREFECT_API_URL", f"http://team:secret@{address}")
    with pytest.raises(ServerError) as caught, prefect_session():
        doubling()
    assert str(caught.value) == (
        f"Cannot use the Prefect server at http://{address}: it does not answer. "
        "Start it, or unset PREFECT_API_URL to run without it."
    )


def test_a_server_named_without_its_api_path_is_explained(servers, monkeypatch):
    monkeypatch.setenv("PREFECT_API_URL", servers.prefect_api_url.removesuffix("/api"))
    with pytest.raises(ServerError, match="should look like"), prefect_session():
        doubling()
