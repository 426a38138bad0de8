"""`cspi serve` over loopback: one unit's answer during a ramp, and how soon a change shows."""

import asyncio
import json
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from functools import partial
from itertools import cycle
from statistics import median

import httpx
import numpy as np

from benchmarks.commands import CSPI, new_home, servers_up
from benchmarks.measure import Figure
from cspi.tasks.review.demo import write_demo
from cspi.tasks.runtime.discovery import running_servers
from cspi.tasks.runtime.environment import NO_TELEMETRY
from cspi.tasks.runtime.processes import LOOPBACK, START_SECONDS, listen

CONNECTIONS = 8


def serving(seconds: float = 3.0, rounds: int = 5) -> Iterator[Figure]:
    with new_home() as (home, environment), servers_up(home, environment), ExitStack() as running:
        environment |= running_servers(home).environment | NO_TELEMETRY
        environment["PATH"] = f"{CSPI.parent}{os.pathsep}{environment['PATH']}"
        cspi = partial(_json_of, environment)
        config = write_demo(home, rows=20_000)
        config.write_text(f"{config.read_text()}\n[rollout]\nholdout = 0.1\n")
        status = cspi(
            "rollout", "start", cspi("review", "--config", config)["run_id"], "--config", config
        )
        policy, unit, score = status["policy"], *map(status["candidate"].get, ("unit", "score"))

        model = ["mlflow", "models", "serve", "-m", f"models:/{status['model']}@live"]
        commands = (
            [CSPI, "serve", "--port"],
            [sys.executable, "-m", "benchmarks.empty_route"],
            [*model, "--env-manager", "local", "--workers", "1", "--port"],
        )
        ports = [running.enter_context(_server(command, environment)) for command in commands]
        scores = np.random.default_rng(0).random(10_000).tolist()
        contexts = [{"context": {"targetingKey": str(n), score: s}} for n, s in enumerate(scores)]
        records = [{"dataframe_records": [{unit: n, score: s}]} for n, s in enumerate(scores)]
        flag = f"/ofrep/v1/evaluate/flags/{policy}"
        loads = list(
            zip(ports, (flag, "/", "/invocations"), (contexts, contexts, records), strict=True)
        )

        # The servers take turns, after one round to warm up, so a slow spell hits all of them.
        rates = [[asyncio.run(_rate(*load, seconds)) for load in loads] for _ in range(rounds + 1)]
        ours, empty, mlflow = map(median, zip(*rates[1:], strict=True))
        for name, other, target in (("an empty route", empty, 0.5), ("MLflow's", mlflow, 10)):
            detail = f"{ours:,.0f} a second against {other:,.0f}."
            yield Figure(f"answers over {name}", ours / other, target, detail, True)

        ask = partial(
            httpx.post, f"http://{LOOPBACK}:{ports[0]}{flag}", json=contexts[0], trust_env=False
        )
        delays = {
            verb: _delay(partial(cspi, "rollout", verb, "--reason", "A benchmark."), ask)
            for verb in ("halt", "resume", "rollback")
        }
        detail = ", ".join(f"{verb} {delay:.2f} s" for verb, delay in delays.items())
        yield Figure("seconds until a change is served", max(delays.values()), 3, f"{detail}.")


def _json_of(environment: Mapping[str, str], *arguments: object) -> dict:
    command = [CSPI, *arguments, "--json"]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return json.loads(done.stdout)


@contextmanager
def _server(command: Sequence[object], environment: Mapping[str, str]) -> Iterator[int]:
    """Run a command that takes a port as its last argument. Yields the port, once it answers."""
    with listen(0) as free:
        port = free.getsockname()[1]
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    command = [*command, str(port)]
    with subprocess.Popen(command, env=environment, start_new_session=True, **quiet) as process:
        try:
            while process.poll() is None:
                with suppress(httpx.TransportError):
                    httpx.get(f"http://{LOOPBACK}:{port}/health", trust_env=False)
                    break
                time.sleep(0.5)
            else:
                raise RuntimeError(f"{command} did not start")
            yield port
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGTERM)


async def _rate(port: int, path: str, bodies: Sequence[object], seconds: float) -> float:
    """Answers a second. The client is bare sockets, since an HTTP library would be the limit."""
    head = f"POST {path} HTTP/1.1\r\nHost: {LOOPBACK}:{port}\r\nContent-Type: application/json\r\n"
    texts = map(json.dumps, bodies)
    requests = cycle(
        [f"{head}Content-Length: {len(text)}\r\n\r\n{text}".encode() for text in texts]
    )
    start = time.perf_counter()

    async def connection() -> int:
        reader, writer = await asyncio.open_connection(LOOPBACK, port)
        answered = 0
        while time.perf_counter() - start < seconds:
            writer.write(next(requests))
            reply = await reader.readuntil(b"\r\n\r\n")
            body = await reader.readexactly(int(re.search(rb"(?i)content-length: (\d+)", reply)[1]))
            if not reply.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(reply + body)
            answered += 1
        writer.close()
        return answered

    answered = await asyncio.gather(*(connection() for _ in range(CONNECTIONS)))
    return sum(answered) / (time.perf_counter() - start)


def _delay(change: Callable[[], dict], ask: Callable[[], httpx.Response]) -> float:
    """From the time on the change's event, to the first answer by another plan."""

    def plan() -> str:
        return ask().json()["metadata"]["plan"]

    before, deadline = plan(), time.time() + START_SECONDS
    with ThreadPoolExecutor() as beside:
        changed = beside.submit(change)
        while plan() == before and time.time() < deadline:
            time.sleep(0.05)
        return time.time() - datetime.fromisoformat(changed.result()["event"]["at"]).timestamp()
