"""Which Prefect server a flow reports to, and waiting until that server holds its task runs."""

import atexit
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any
from urllib.parse import unquote
from uuid import UUID

from cspi.tasks.runtime.discovery import default_addresses, home_login
from cspi.tasks.runtime.environment import configure, exit_on_sigterm
from cspi.tasks.runtime.failures import ServerError, split_login, without_credentials
from cspi.tasks.runtime.hosted import warn_if_unsupported
from cspi.tasks.runtime.processes import START_SECONDS, Process, listen, start_prefect, url_of
from cspi.tasks.runtime.storage import home
from cspi.tasks.runtime.team_home import LOGIN_FILE
from cspi.tasks.runtime.tracking import tracking_uri

_PAGE = 200
_PATIENCE_SECONDS = 60
# Prefect has one sender of events for the whole process, tied to one server at a time.
_ONE_CALLER = threading.Lock()


@contextmanager
def prefect_session() -> Iterator[None]:
    """The block in which a command calls flows. On leaving it, Prefect holds all their task runs.

    Where no server is set or up, a temporary one serves the block. Entering does not wait for it
    (the first flow call does), so import the flows inside the block, while it starts.
    """
    configure()
    url = os.environ.get("PREFECT_API_URL")
    server, url = (None, url) if url else _start_temporary_server()
    with exit_on_sigterm(), server or nullcontext(), _reporting_to(url, server):
        yield


@contextmanager
def callers_server() -> Iterator[None]:
    """The block in which a flow called from Python runs. It sets Prefect for this thread only.

    The caller's own run or server comes first, then `cspi up`, then a temporary server.
    """
    from prefect.runtime import flow_run, task_run
    from prefect.settings import get_current_settings

    if url := get_current_settings().api.url:
        warn_if_unsupported(url)
        with _pointed_at(url, {}) if split_login(url)[1] or home_login(url) else nullcontext():
            yield
    elif flow_run.id or task_run.id:  # The caller's run is on Prefect's own temporary server.
        yield
    else:
        url = default_addresses().get("PREFECT_API_URL")
        with _ONE_CALLER:
            server, url = (None, url) if url else _kept_server(home())
            with _reporting_to(url, server):
                yield


def flow_run_url(flow_run_id: str | UUID) -> str | None:
    """The page of a Prefect flow run, or None when no server shows it."""
    from prefect.settings import get_current_settings

    ui = get_current_settings().ui_url
    return f"{without_credentials(ui)}/runs/flow-run/{flow_run_id}" if ui else None


def _start_temporary_server() -> tuple[Process, str]:
    tracking_uri()  # A team's home whose servers are down is refused before it gets a database.
    listener = listen(0)
    url, settings = f"{url_of(listener)}/api", {"PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false"}
    return start_prefect("temporary Prefect server", listener, settings, "--temporary"), url


@cache
def _kept_server(folder: Path) -> tuple[Process, str]:
    """A home's temporary server, kept until the program ends so that it starts only once."""
    server, url = _start_temporary_server()
    atexit.register(server.__exit__)
    return server, url


def _pointed_at(url: str, others: dict[Any, Any]) -> AbstractContextManager[Any]:
    from prefect.settings import temporary_settings

    url, login = split_login(url)
    login = unquote(login) or os.environ.get("PREFECT_API_AUTH_STRING") or home_login(url) or ""
    settings: dict[Any, Any] = {"api.url": url, **others}
    return temporary_settings(settings | ({"api.auth_string": login} if login else {}))


@contextmanager
def _reporting_to(url: str, temporary: Process | None) -> Iterator[None]:
    """Send the block's flows to this server, and explain a connection to it that fails."""
    check = temporary.check if temporary else partial(_require_answer, url)
    timeout = os.environ.get("PREFECT_API_REQUEST_TIMEOUT", START_SECONDS)
    with _pointed_at(url, {"api.request_timeout": timeout, "ui_url": ""} if temporary else {}):
        if not temporary:  # A temporary server is still starting.
            warn_if_unsupported(url)
            check()
        try:
            with _complete_task_records():
                yield
        except Exception as error:
            if _is_connection_fault(error):
                _kept_server.cache_clear()  # So that the next call starts another.
                check()
            raise


@contextmanager
def _complete_task_records() -> Iterator[None]:
    """On leaving the block, wait for the server to hold every task run that finished in it.

    Tasks report their states as events, which the server writes down later, and loses if it stops
    first. It cannot list a run that it has not written yet, so the runs are noted here.
    """
    from cspi.tasks.runtime.prefect_adapter import finished_task_runs, send_queued_records

    send_queued_records()  # Also closes any connection to an earlier server.
    with finished_task_runs() as finished:
        try:
            yield
        finally:
            send_queued_records()
            if finished and (missing := _wait_until_held(finished.copy())):
                print(f"Warning: Prefect lacks {len(missing)} task records.", file=sys.stderr)


def _wait_until_held(awaited: set[UUID]) -> set[UUID]:
    """Wait for these task runs, and return those still missing once progress has stopped."""
    import httpx
    from prefect.client.schemas.filters import TaskRunFilter, TaskRunFilterId

    deadline = time.monotonic() + _PATIENCE_SECONDS
    with suppress(httpx.HTTPError), _client({"client.max_retries": 1}) as client:
        while awaited and time.monotonic() < deadline:
            page = TaskRunFilter(id=TaskRunFilterId(any_=list(awaited)[:_PAGE]))
            runs = client.read_task_runs(task_run_filter=page)
            if held := {run.id for run in runs if run.state and run.state.is_final()}:
                awaited -= held
                deadline = time.monotonic() + _PATIENCE_SECONDS
            else:
                time.sleep(0.1)
    return awaited


@contextmanager
def _client(settings: dict[Any, Any]) -> Iterator[Any]:
    from prefect import get_client
    from prefect.settings import temporary_settings

    with temporary_settings(settings), get_client(sync_client=True) as client:
        yield client


def _is_connection_fault(error: BaseException | None) -> bool:
    import httpx

    while error is not None and not isinstance(error, httpx.TransportError):
        error = error.__cause__
    return error is not None


def _require_answer(url: str) -> None:
    """Raise unless the server answers Prefect's client, with the user's key and certificates."""
    import httpx

    try:
        with _client({"api.request_timeout": 30, "client.max_retries": 0}) as client:
            client.hello().json()
    except (httpx.HTTPError, httpx.InvalidURL, ValueError) as error:
        # The library's message may quote the URL, password and all.
        raise ServerError(
            f"Cannot use the Prefect server at {without_credentials(url)}: {_diagnosis(error)}"
        ) from None


def _diagnosis(error: Exception) -> str:
    import httpx

    status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else 0
    if status in (401, 403):
        return (
            "it refuses access. Check PREFECT_API_AUTH_STRING or PREFECT_API_KEY. A team's server "
            f"that was given no login keeps one in the file {LOGIN_FILE} in its home."
        )
    if status >= 500:
        return f"it fails with HTTP status {status}. See its log."
    if isinstance(error, httpx.NetworkError | httpx.TimeoutException):
        return "it does not answer. Start it, or unset PREFECT_API_URL to run without it."
    return "that is not a Prefect API. PREFECT_API_URL should look like http://host:4200/api."
