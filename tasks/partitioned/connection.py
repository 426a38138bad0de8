"""Reaching a Dask scheduler, and noticing when it cannot do the work."""

import asyncio
import pickle
import socket
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from importlib.metadata import version
from importlib.util import find_spec
from operator import call
from typing import Any
from urllib.parse import urlsplit
from uuid import uuid4

from cspi.errors import InputError
from cspi.tasks.partitioned.workers import Held, Workers
from cspi.tasks.runtime.failures import ServerError, without_credentials
from cspi.tasks.runtime.prefect_adapter import send_queued_records
from cspi.tasks.runtime.progress import Ticker, log

CONNECT_SECONDS = 5
# A busy scheduler accepts a connection at once, but may be slow to answer on it.
_ANSWER_SECONDS = 60
# Long enough for a scheduler that starts its workers on demand, or restarts one.
WORKER_SECONDS = 300
_POLL_SECONDS = 5
_DEFAULT_PORT = 8786
_BYTES_WORTH_SHARING = 100_000


class DaskWorkers(Workers):
    remote = True

    def __init__(self, client: Any, address: str) -> None:
        self.client, self.address = client, address

    def submit(self, job: Callable[..., object], *arguments: object) -> Held:
        return self._send(_name_of(job), job, arguments)

    def submit_each(self, job: Callable[..., object], *columns: Iterable[object]) -> list[Held]:
        """A large job, such as one that holds models, is sent once and not with each partition."""
        import cloudpickle

        if len(pickled := cloudpickle.dumps(job)) < _BYTES_WORTH_SHARING:
            return super().submit_each(job, *columns)
        shared, name = self.submit(pickle.loads, pickled), _name_of(job)
        return [self._send(name, call, (shared, *own)) for own in zip(*columns, strict=True)]

    def _send(self, name: str, job: Callable[..., object], arguments: Sequence[object]) -> Held:
        """Send a job to a worker, as bytes so that the scheduler does not stall on its imports."""
        import cloudpickle
        from distributed import Future

        def is_held(value: object) -> bool:
            return isinstance(value[0] if isinstance(value, list) and value else value, Future)

        places = [at for at, value in enumerate(arguments) if is_held(value)]
        plain = [None if at in places else value for at, value in enumerate(arguments)]
        pickled, held = cloudpickle.dumps((job, plain, places)), (arguments[at] for at in places)
        # The key is shown on the dashboard and in logs, so it holds nothing of the arguments.
        return self.client.submit(_run_pickled, pickled, *held, key=f"cspi_{name}-{uuid4().hex}")

    def gather(self, held: Sequence[Held], things: str = "jobs done") -> list[Any]:
        from distributed import KilledWorker

        results, tick = [], Ticker(things)
        try:
            for future in held:
                results.append(self._result(future))
                if len(held) > 1:
                    tick(len(results), len(held))
        except KilledWorker as error:
            raise ServerError(
                f"Every worker that took the job {str(error.task).rpartition('-')[0]} died, most "
                "likely for lack of memory. Give the workers more memory, or fewer threads."
            ) from None
        except CancelledError:
            raise self._lost() from None
        return results

    def _result(self, future: Any) -> Any:
        last_active = time.monotonic()
        while True:
            try:
                return future.result(timeout=_POLL_SECONDS)
            except TimeoutError:
                if future.status == "error":
                    return future.result()
            if self._active_workers():
                last_active = time.monotonic()
            elif time.monotonic() - last_active > WORKER_SECONDS:
                raise ServerError(
                    f"The Dask scheduler at {self.address} has had no active worker for "
                    f"{WORKER_SECONDS} s. They have died, or paused for lack of memory."
                )

    def _active_workers(self) -> int:
        if self.client.status == "closed":
            raise self._lost()
        workers = self.client.scheduler_info(n_workers=-1).get("workers", {})
        return sum(worker["status"] == "running" for worker in workers.values())

    def _lost(self) -> ServerError:
        return ServerError(f"The Dask scheduler at {self.address} went away, or was restarted.")


def _name_of(job: Any) -> str:
    return _name_of(job.func) if hasattr(job, "func") else str(job.__name__).strip("_")


def _run_pickled(pickled: bytes, *results: object) -> object:
    job, arguments, places = pickle.loads(pickled)
    for at, result in zip(places, results, strict=True):
        arguments[at] = result
    return job(*arguments)


@contextmanager
def connect(scheduler: str) -> Iterator[DaskWorkers]:
    """Connect to the workers, once one has joined and all have this version of cspi."""
    if find_spec("prefect_dask") is None:
        raise InputError("--scheduler needs Dask. Install cspi with its extra, cspi[dask].")
    import dask
    from distributed import Client

    address = full_address(scheduler)
    try:
        parts = urlsplit(address)
        socket.create_connection((parts.hostname, parts.port or 0), CONNECT_SECONDS).close()
        client: Any = Client(address, timeout=_ANSWER_SECONDS, set_as_default=False)  # type: ignore[no-untyped-call]
    except TypeError as error:  # Dask's way to say that TLS is not set up.
        raise InputError(f"Dask cannot use {address}: {error}") from None
    except OSError:
        raise ServerError(
            f"No Dask scheduler answers at {address}. Check that it is running, and that this is "
            f"its own port ({_DEFAULT_PORT} unless changed), not its dashboard's."
        ) from None
    try:
        _await_worker(client, address)
        _require_same_cspi(client)
        # Dask advises to scatter large jobs, but what is scattered is lost with a worker.
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
            yield DaskWorkers(client, address)
    finally:
        client.close()


def reachable(scheduler: str) -> str:
    """Check the scheduler, before any server is started, and return its address in full."""
    with connect(scheduler) as dask:
        return dask.address


@contextmanager
def task_runner(scheduler: str) -> Iterator[Any]:
    """A Prefect task runner on Dask. Use it inside `prefect_session`."""
    from prefect_dask.task_runners import DaskTaskRunner

    with connect(scheduler) as dask:
        _require_reachable_prefect(dask)
        try:
            yield DaskTaskRunner(address=dask.address)
        finally:
            with suppress(OSError, RuntimeError):  # The error that matters may be on its way up.
                # In a thread, so that the worker's event loop goes on.
                dask.client.run(asyncio.to_thread, send_queued_records, on_error="ignore")


def full_address(scheduler: str) -> str:
    address = without_credentials(scheduler if "://" in scheduler else f"tcp://{scheduler}")
    with suppress(ValueError):
        parts = urlsplit(address)
        if parts.scheme in ("tcp", "tls") and parts.hostname and not parts.path:
            return address if parts.port else f"{address}:{_DEFAULT_PORT}"
    raise InputError(f"scheduler is {address!r}; it must be an address such as tcp://host:8786.")


def _require_reachable_prefect(dask: DaskWorkers) -> None:
    from prefect.settings import get_current_settings

    # Workers are handed this process's Prefect address, so none starts a server of its own.
    server = urlsplit(get_current_settings().api.url or "").hostname
    hosts = set(dask.client.run(socket.gethostname).values()) - {socket.gethostname()}
    if hosts and server in ("127.0.0.1", "localhost", "::1"):
        raise InputError(
            f"The worker on {min(hosts)} cannot report to a Prefect server that listens only on "
            "this machine. Set PREFECT_API_URL to a server that every worker can reach."
        )


def _await_worker(client: Any, address: str) -> None:
    if client.nthreads():
        return
    log.info("Waiting for a worker to join %s", address)
    try:
        client.wait_for_workers(1, timeout=WORKER_SECONDS)
    except TimeoutError:
        raise ServerError(
            f"The Dask scheduler at {address} has no workers. Start one with: dask worker {address}"
        ) from None


def _require_same_cspi(client: Any) -> None:
    ours = version("cspi")
    for worker, theirs in client.run(version, "cspi", on_error="return").items():
        if theirs != ours and not isinstance(theirs, OSError):  # OSError: it has just left
            has = f"cspi {theirs}" if isinstance(theirs, str) else "no cspi"
            raise ServerError(
                f"The worker at {worker} has {has}. Install cspi[dask]=={ours} on every worker."
            )
