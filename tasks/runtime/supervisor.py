"""Run Prefect and MLflow together, until told to stop or until one of them dies."""

import os
import socket
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from cspi.errors import InputError
from cspi.tasks.runtime.discovery import Addresses, claim_home
from cspi.tasks.runtime.environment import configure, exit_on_sigterm
from cspi.tasks.runtime.processes import Process, listen, pause, start_prefect, url_of, wait_for
from cspi.tasks.runtime.storage import home, mlflow_artifacts, mlflow_database, sqlite_url
from cspi.tasks.runtime.team_home import (
    LOGIN_FILE,
    mark_as_teams,
    settle_login,
    stored_login,
    team_mark,
)
from cspi.tasks.runtime.tracking import create_store

WORK_POOL = "cspi"
_LOGIN_VARIABLE = "PREFECT_SERVER_API_AUTH_STRING"
_WORKER = ("prefect", "worker", "start", "--pool", WORK_POOL, "--type", "process")


@dataclass(frozen=True)
class Team:
    """What each process adds to its environment, when the stores are not the home's own."""

    prefect: Mapping[str, str]
    mlflow: Mapping[str, str]
    worker: Mapping[str, str | None]


def supervise(
    prefect_port: int, mlflow_port: int, say: Callable[[str], None], team: Team | None = None
) -> None:
    """Serve until Ctrl-C or SIGTERM. If a process dies, stop the rest and raise ServerError."""
    configure()
    with suppress(KeyboardInterrupt, SystemExit), exit_on_sigterm(), ExitStack() as running:
        announce = running.enter_context(claim_home())
        for_prefect, for_mlflow = _listen_on(prefect_port, mlflow_port, running)
        addresses = Addresses(prefect=url_of(for_prefect), mlflow=url_of(for_mlflow))
        login = _settle_home(team, say)
        say("Starting Prefect and MLflow...")
        prefect = start_prefect("Prefect server", for_prefect, _prefect_settings(team, login))
        processes = [running.enter_context(prefect)]
        processes += [running.enter_context(start_mlflow(for_mlflow, _mlflow_settings(team)))]
        wait_for(f"{addresses.prefect}/api/health", processes)
        wait_for(f"{addresses.mlflow}/health", processes)
        if team:
            settings = {**team.worker, **addresses.environment, "PREFECT_API_AUTH_STRING": login}
            processes += [running.enter_context(Process("Prefect worker", _WORKER, settings))]
            wait_for(f"{addresses.prefect}/api/work_pools/{WORK_POOL}", processes, login)
        announce(addresses)
        running.callback(say, "Stopping...")
        say(_greeting(addresses, with_worker=team is not None))
        while True:
            pause(processes)
    say("Stopped.")


def start_mlflow(listener: socket.socket, settings: Mapping[str, str]) -> Process:
    """Start an MLflow server on the listener's port, which it must bind for itself."""
    with listener:
        host, port = listener.getsockname()
    own = {
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
        "MLFLOW_TRACKING_URI": None,
        # MLflow's assistant runs shell commands for local callers, and through a tunnel or a
        # proxy every caller is local.
        "MLFLOW_ENABLE_ASSISTANT_SANDBOX": "true",
    }
    command = ["mlflow", "server", "--host", host, "--port", str(port), "--workers", "1"]
    return Process("MLflow server", command, {**own, **settings})


def _settle_home(team: Team | None, say: Callable[[str], None]) -> str | None:
    """Keep a home to one kind of servers, and return Prefect's login. A team's always has one."""
    given = os.environ.get(_LOGIN_VARIABLE) or None
    if team:
        if mlflow_database().exists():
            say(f"Note: the team's servers do not show the runs in {mlflow_database()}.")
        mark_as_teams()
        return settle_login(given)
    if mark := team_mark():
        raise InputError(
            f"{home()} is a team's home, and `cspi up` would give it a second, empty record. Start "
            "its servers with infra/team.py, or set CSPI_HOME to a home of your own. If it is no "
            f"longer a team's, delete {mark}."
        )
    return given


def _listen_on(prefect_port: int, mlflow_port: int, running: ExitStack) -> list[socket.socket]:
    listeners, problems = [], []
    for name, port in (("Prefect", prefect_port), ("MLflow", mlflow_port)):
        try:
            listeners.append(running.enter_context(listen(port)))
        except OSError as error:
            problems.append(
                f"{name} cannot have port {port}: {os.strerror(error.errno or 0).lower()}. "
                f"Choose another with --{name.lower()}-port, or 0 for any free one."
            )
    if problems:
        raise InputError(*problems)
    return listeners


def _prefect_settings(team: Team | None, login: str | None) -> dict[str, str]:
    return {
        "PREFECT_SERVER_UI_API_URL": "/api",  # Relative, so that it works through a tunnel.
        "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
        # By default the UI is unpacked into site-packages, which may be read-only.
        "PREFECT_SERVER_UI_STATIC_DIRECTORY": str(home() / "prefect" / "ui"),
        **({_LOGIN_VARIABLE: login} if login else {}),
        **(team.prefect if team else {}),
    }


def _mlflow_settings(team: Team | None) -> Mapping[str, str]:
    if team:
        return team.mlflow
    create_store(mlflow_database())
    return {
        "MLFLOW_BACKEND_STORE_URI": sqlite_url(mlflow_database()),
        # Plain file locations, not proxied ones, so that runs still open without the server.
        "MLFLOW_DEFAULT_ARTIFACT_ROOT": mlflow_artifacts().as_uri(),
        "MLFLOW_SERVE_ARTIFACTS": "false",
    }


def _greeting(addresses: Addresses, with_worker: bool) -> str:
    worker = f"Worker   serves the work pool {WORK_POOL}\n" if with_worker else ""
    if with_worker and stored_login():
        worker += f"Login    for Prefect is in {home() / LOGIN_FILE}\n"
    return (
        f"Prefect  {addresses.prefect}\n"
        f"MLflow   {addresses.mlflow}\n"
        f"{worker}"
        f"Logs     {home() / 'logs'}\n"
        "Other cspi commands on this home now use these servers. Press Ctrl-C to stop."
    )
