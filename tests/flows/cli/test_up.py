import signal
from pathlib import Path

import httpx
import psutil
import pytest
from mlflow import MlflowClient

from cspi.errors import InputError
from cspi.flows.cli.up import command
from cspi.tasks.runtime import ServerError, experiment_id, mlflow_client
from cspi.tasks.runtime.processes import listen
from tests.support.servers import (
    PATIENCE,
    UP_ON_FREE_PORTS,
    descendants,
    servers_of,
    started,
    still_running,
)


def fetch(url, **params):
    return httpx.get(url, params=params, follow_redirects=True, timeout=PATIENCE).text


def log_note(client, experiment, text):
    run = client.create_run(experiment).info.run_id
    client.log_text(run, text, "note.txt")
    return run


@pytest.mark.slow
def test_runs_made_with_and_without_the_servers_open_both_ways(tmp_path, monkeypatch):
    home = tmp_path / "my home é"
    monkeypatch.setenv("CSPI_HOME", str(home))
    embedded = mlflow_client()
    before = log_note(embedded, experiment_id("before"), "made embedded")
    embedded.create_registered_model("cutoff")

    login = {"PREFECT_SERVER_API_AUTH_STRING": "me:given-secret"}
    with started(UP_ON_FREE_PORTS, home, **login) as (up, servers):
        hello = f"{servers.prefect_api_url}/hello"
        answers = [httpx.get(hello, auth=auth) for auth in (None, ("me", "given-secret"))]
        assert [answer.status_code for answer in answers] == [401, 200]
        blocks = f"{servers.prefect_api_url}/block_types/filter"
        assert httpx.post(blocks, json={}, auth=("me", "given-secret"), timeout=PATIENCE).json()
        note = fetch(f"{servers.mlflow_url}/get-artifact", run_id=before, path="note.txt")
        assert note == "made embedded"
        served = MlflowClient(servers.mlflow_url, servers.mlflow_url)
        assert served.get_registered_model("cutoff").name == "cutoff"
        during = log_note(served, served.create_experiment("during"), "made through the server")
        prefect_ui = servers.prefect_api_url.removesuffix("/api")
        for page in (prefect_ui, servers.mlflow_url):
            assert "<html" in fetch(page)
        children = descendants(up)
        sockets = [link for child in children for link in child.net_connections()]
        assert {link.laddr.ip for link in sockets if link.status == "LISTEN"} == {"127.0.0.1"}
        mlflow_port = httpx.URL(servers.mlflow_url).port
        assistants = {
            child.environ().get("MLFLOW_ENABLE_ASSISTANT_SANDBOX")
            for child in children
            if any(link.laddr.port == mlflow_port for link in child.net_connections())
        }
        assert assistants == {"true"}
        up.send_signal(signal.SIGINT)
        output = up.communicate()[0]

    assert (up.returncode, still_running(children), servers_of(home)) == (0, [], None)
    assert f"Prefect  {prefect_ui}\nMLflow   {servers.mlflow_url}\n" in output
    assert output.endswith("Stopping...\nStopped.\n")
    assert ("given-secret" in output, servers.files_holding("given-secret")) == (False, [])
    copy = embedded.download_artifacts(during, "note.txt", str(tmp_path))
    assert Path(copy).read_text() == "made through the server"


@pytest.mark.slow
def test_when_one_server_dies_the_other_is_stopped_and_the_log_is_named(tmp_path, monkeypatch):
    monkeypatch.setenv("CSPI_HOME", str(tmp_path))
    monkeypatch.delenv("PREFECT_HOME")
    (tmp_path / "prefect").mkdir()
    (tmp_path / "prefect" / "prefect.db").write_text("This is not a database.")
    others = set(psutil.Process().children())  # The shared servers may be among them.
    with pytest.raises(ServerError, match=r"Prefect server stopped .*prefect-server\.log"):
        command(["--prefect-port=0", "--mlflow-port=0"], standalone_mode=False)
    assert set(psutil.Process().children()) <= others


def test_ports_that_are_taken_are_all_named_with_their_flags():
    with listen(0) as taken:
        port = taken.getsockname()[1]
        with pytest.raises(InputError) as caught:
            command([f"--prefect-port={port}", f"--mlflow-port={port}"], standalone_mode=False)
    prefect, mlflow = caught.value.problems
    assert f"port {port}: address already in use. Choose another with --prefect-port" in prefect
    assert "--mlflow-port" in mlflow


def test_a_second_up_on_one_home_says_where_the_first_is(servers):
    with pytest.raises(InputError, match=f"already up.*{servers.mlflow_url}"):
        command([], standalone_mode=False)
