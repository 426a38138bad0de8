"""Server processes: started on loopback, logged to a file, and never left behind."""

import os
import socket
import subprocess
import sys
import time
from base64 import b64encode
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from cspi.tasks.runtime import lifeline
from cspi.tasks.runtime.environment import debugging, server_environment
from cspi.tasks.runtime.failures import ServerError
from cspi.tasks.runtime.origins import ORIGINS_VARIABLE
from cspi.tasks.runtime.storage import home

LOOPBACK = "127.0.0.1"
START_SECONDS = 300
POLL_SECONDS = 0.25
MAX_LOG_BYTES = 10_000_000
_LIFELINE = (sys.executable, "-I", "-S", lifeline.__file__)


class Process:
    """A Python module run in the background. Leaving the `with` block stops it."""

    def __init__(
        self,
        name: str,
        module: Sequence[str],
        settings: Mapping[str, str | None],
        listener: socket.socket | None = None,
    ) -> None:
        """`settings` are added to its environment; None takes a variable out."""
        self.name = name
        self.log = _log_file(name)
        environment = {**server_environment(), "CSPI_HOME": str(home()), **settings}
        with self.log.open("ab") as log:
            self._lifeline = subprocess.Popen(
                [*_LIFELINE, sys.executable, "-P", "-m", *module],
                env={key: value for key, value in environment.items() if value is not None},
                cwd=home(),  # Away from the user's own modules and prefect.toml.
                stdin=subprocess.PIPE,
                stdout=sys.__stderr__ if debugging() else log,
                stderr=subprocess.STDOUT,
                pass_fds=[listener.fileno()] if listener else [],
                start_new_session=True,  # Ctrl-C must not end it before the last records arrive.
            )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._lifeline.communicate()  # Closes the lifeline's input, and waits for it.

    def check(self) -> None:
        """Raise if the process has ended."""
        if (code := self._lifeline.poll()) is not None:
            raise ServerError(f"The {self.name} stopped with exit code {code}. See {self.log}.")


def start_prefect(
    name: str, listener: socket.socket, settings: Mapping[str, str], *flags: str
) -> Process:
    """Start a Prefect server, which takes the listener over."""
    # Prefect has two names for this setting, and by default allows every origin.
    listed = os.environ.get(ORIGINS_VARIABLE) or os.environ.get(
        "PREFECT_SERVER_CORS_ALLOWED_ORIGINS"
    )
    own = {
        ORIGINS_VARIABLE: (listed or url_of(listener)).replace(" ", ""),
        "PREFECT_API_URL": f"{url_of(listener)}/api",
        "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",  # Done first, under a lock.
        # Prefect's note that the blocks are registered is written even by a server that skips
        # them, and goes by the database's URL, which is the same for every team's PostgreSQL.
        "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
    }
    with listener:
        module = ["cspi.tasks.runtime.prefect_adapter", str(listener.fileno()), *flags]
        return Process(name, module, {**own, **settings}, listener)


def wait_for(url: str, processes: Sequence[Process], login: str | None = None) -> None:
    """Wait until the URL answers with success. Raises if one of the processes ends first."""
    import httpx

    deadline = time.monotonic() + START_SECONDS
    headers = {"Authorization": f"Basic {b64encode(login.encode()).decode()}"} if login else {}
    with httpx.Client(headers=headers, trust_env=False, timeout=2) as client:
        while time.monotonic() < deadline:
            with suppress(httpx.TransportError):
                if client.get(url).is_success:
                    return
            pause(processes)
    raise ServerError(f"No answer from {url} in {START_SECONDS} s. See {home() / 'logs'}.")


def pause(processes: Sequence[Process]) -> None:
    time.sleep(POLL_SECONDS)
    for process in processes:
        process.check()


def listen(port: int) -> socket.socket:
    """Listen on a loopback port, any free one for 0. Callers queue until a server takes over."""
    return socket.create_server((LOOPBACK, port))


def url_of(listener: socket.socket) -> str:
    return f"http://{LOOPBACK}:{listener.getsockname()[1]}"


def _log_file(name: str) -> Path:
    path = home() / "logs" / f"{name.lower().replace(' ', '-')}.log"
    path.parent.mkdir(exist_ok=True)
    with suppress(FileNotFoundError):
        if path.stat().st_size > MAX_LOG_BYTES:
            path.replace(path.with_suffix(".old.log"))
    return path
