"""Running `cspi serve`, and asking it."""

import re
import subprocess
import threading
from contextlib import contextmanager

import httpx

from cspi.flows.web.following import Follower
from cspi.flows.web.ofrep import FLAGS
from cspi.flows.web.server import application, http_server, listen_at
from cspi.tasks.runtime.processes import LOOPBACK, url_of
from tests.support.servers import CSPI, PATIENCE, user_environment, wait_until


@contextmanager
def serve_command(log, **variables):
    """The real command. Yields a client of it."""
    with (
        log.open("w") as file,
        subprocess.Popen(
            [CSPI, "serve", "--port", "0"],
            env=user_environment(**variables),
            stdout=file,
            stderr=file,
        ) as process,
    ):

        def announced():
            assert process.poll() is None, log.read_text()
            return re.search(r"Console: +(\S+)\n", log.read_text())

        try:
            with client_of(wait_until(announced)[1]) as client:
                yield client
        finally:
            process.terminate()
    assert process.returncode == 0
    assert "Traceback" not in log.read_text()


@contextmanager
def served_here(access, warn=print):
    """The same server in a thread of this process, which is quicker to start."""
    with listen_at(LOOPBACK, 0) as listener, Follower(warn) as follower:
        url, server = url_of(listener), http_server(application(access, follower))
        thread = threading.Thread(target=server.run, args=([listener],))
        thread.start()
        try:
            with client_of(url) as client:
                yield client
        finally:
            server.should_exit = True
            thread.join()


def client_of(url):
    return httpx.Client(base_url=url, timeout=PATIENCE, trust_env=False)


def ask(client, policy, **context):
    return client.post(f"{FLAGS}/{policy}", json={"context": context})


def wait_for_plan(client, policy, plan):
    def policies():
        return client.get("/health").json()["policies"]

    wait_until(lambda: policies().get(policy, {}).get("plan") == plan)
