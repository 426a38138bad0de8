"""How each server is started."""

import socket
from collections.abc import Mapping

from cspi.tasks.runtime.processes import LOOPBACK, Process, url_of

WORK_POOL = "cspi"


def start_prefect(name: str, listener: socket.socket, settings: Mapping[str, str]) -> Process:
    """Start a Prefect server, which takes the listener over."""
    with listener:
        return Process(
            name,
            ["cspi.tasks.runtime.prefect_server", str(listener.fileno())],
            {
                "PREFECT_API_URL": f"{url_of(listener)}/api",
                "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",  # Done first, under a lock.
                **settings,
            },
            listener,
        )


def start_mlflow(listener: socket.socket, settings: Mapping[str, str]) -> Process:
    """Start an MLflow server on the listener's port, which it must bind for itself."""
    with listener:
        port = listener.getsockname()[1]
    return Process(
        "MLflow server",
        ["mlflow", "server", "--host", LOOPBACK, "--port", str(port), "--workers", "1"],
        {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_TRACKING_URI": None, **settings},
    )


def start_worker(settings: Mapping[str, str | None]) -> Process:
    """Start a Prefect worker for the process work pool, which it makes if there is none."""
    return Process(
        "Prefect worker",
        ["prefect", "worker", "start", "--pool", WORK_POOL, "--type", "process"],
        settings,
    )
