"""One real pair of servers for the whole test run, and ways to start commands beside it."""

import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import httpx
import psutil
from filelock import FileLock

from cspi.tasks.runtime import lifeline
from cspi.tasks.runtime.discovery import running_servers
from cspi.tasks.runtime.processes import LOOPBACK

CSPI = str(Path(sys.executable).with_name("cspi"))
UP_ON_FREE_PORTS = [CSPI, "up", "--prefect-port", "0", "--mlflow-port", "0"]
SERVER_VARIABLES = ("PREFECT_API_URL", "MLFLOW_TRACKING_URI")
LIBRARY_PREFIXES = ("PREFECT_", "MLFLOW_", "GX_", "DASK_LOGGING", "DO_NOT_TRACK")
PATIENCE = 300  # Seconds. It only keeps a fault from hanging the run.


@dataclass(frozen=True)
class Servers:
    home: Path
    prefect_api_url: str
    mlflow_url: str

    @property
    def environment(self):
        return {
            "CSPI_HOME": str(self.home),
            "PREFECT_API_URL": self.prefect_api_url,
            "MLFLOW_TRACKING_URI": self.mlflow_url,
        }

    def files_holding(self, text):
        """The names of the home's files that hold it. Other tests' files come and go meanwhile."""
        found = []
        for folder, _, names in os.walk(self.home):
            for name in names:
                with suppress(FileNotFoundError):
                    if text.encode() in Path(folder, name).read_bytes():
                        found.append(name)
        return found


class SharedServers:
    """A `cspi up` that any xdist worker may start, and that the main pytest process ends.

    It runs under a lifeline whose input is a named pipe. Only the main process holds the pipe open,
    so the servers stop when it lets go, even if it is killed.
    """

    def __init__(self, root):
        self.home = root / "servers"
        self.pipe = root / "lifeline"
        self.log = root / "up.log"

    def hold_lifeline(self):
        os.mkfifo(self.pipe)
        self.lifeline = os.open(self.pipe, os.O_RDWR)

    def get(self):
        with FileLock(f"{self.home}.lock"):
            if servers := servers_of(self.home):
                return servers
            with self.pipe.open() as pipe, self.log.open("w") as log:
                self.process = subprocess.Popen(
                    [sys.executable, "-I", lifeline.__file__, *UP_ON_FREE_PORTS],
                    env=user_environment(CSPI_HOME=self.home, **dict.fromkeys(SERVER_VARIABLES)),
                    stdin=pipe,
                    stdout=log,
                    stderr=log,
                )
            return _wait_until_up(self.process, self.home, self.log.read_text)

    def stop(self):
        os.close(self.lifeline)
        wait_until(lambda: not servers_of(self.home))


@contextmanager
def started(command, home, **variables):
    """Run a command that brings servers up for `home`. Yields its process and the servers."""
    environment = user_environment(CSPI_HOME=home, **dict.fromkeys(SERVER_VARIABLES), **variables)
    with subprocess.Popen(
        command,
        env=environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        preexec_fn=heed_ctrl_c,
    ) as process:
        try:
            yield process, _wait_until_up(process, home, process.stdout.read)
        finally:
            process.terminate()


def mlflow_answers(url):
    try:
        return httpx.get(f"{url}/health").is_success
    except httpx.TransportError:
        return False


def reload_prefect_settings():
    """Prefect reads the environment once, at import. Have it read again if that has passed."""
    if context := sys.modules.get("prefect.context"):
        context.refresh_global_settings_context()


def heed_ctrl_c():
    """A test run in the background would pass its deafness to Ctrl-C on to its commands."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def refusing_address():
    """A host:port where nothing listens. It stays bound, or a server could be given it."""
    return "{}:{}".format(*_bound_socket().getsockname())


@cache
def _bound_socket():
    bound = socket.socket()
    bound.bind((LOOPBACK, 0))
    return bound


def _wait_until_up(process, home, read_output):
    wait_until(lambda: servers_of(home) or process.poll() is not None)
    assert process.poll() is None, read_output()
    return servers_of(home)


def descendants(process):
    return psutil.Process(process.pid).children(recursive=True)


def still_running(processes):
    """Those that have not ended. An orphan that nobody has reaped yet has ended."""
    running = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                running.append(process)
    return running


def servers_of(home):
    """The servers that are up for a home, or None."""
    found = running_servers(home)
    return found and Servers(home, f"{found.prefect}/api", found.mlflow)


def user_environment(**changes):
    """This test's environment as a user would have it. A change to None removes a variable.

    The library settings that `configure` made here are left out: a command must make its own.
    """
    embedded = os.environ.get("MLFLOW_TRACKING_URI", "").startswith("sqlite:")
    kept = ("PREFECT_API_URL",) if embedded else SERVER_VARIABLES
    inherited = {
        name: value
        for name, value in os.environ.items()
        if name in kept or not name.startswith(LIBRARY_PREFIXES)
    }
    merged = {**inherited, **changes}
    return {name: str(value) for name, value in merged.items() if value is not None}


def wait_until(condition, seconds=PATIENCE):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still waiting after {seconds} s"
        time.sleep(0.2)
    return value
