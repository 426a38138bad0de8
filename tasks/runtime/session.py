"""The block in which a command calls flows."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from cspi.tasks.runtime.environment import configure, reload_prefect_settings
from cspi.tasks.runtime.failures import ServerError
from cspi.tasks.runtime.links import TEMPORARY_API, without_credentials
from cspi.tasks.runtime.processes import START_SECONDS, exit_on_sigterm, listen, url_of
from cspi.tasks.runtime.services import start_prefect

TEMPORARY_SERVER = {
    "PREFECT__SERVER_EPHEMERAL": "1",  # No UI and no scheduler.
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_UI_ENABLED": "false",
}


@contextmanager
def prefect_session() -> Iterator[None]:
    """Call flows inside this block. On leaving it, Prefect holds all their task runs.

    Where no server is set or up, a temporary one serves the block. Entering does not wait for it
    (the first flow call does), so import the flows inside the block, while it starts.
    """
    configure()
    named = os.environ.get("PREFECT_API_URL")
    with exit_on_sigterm(), _named_server(named) if named else _temporary_server():
        from cspi.tasks.runtime.task_records import complete_task_records

        with complete_task_records():
            yield


@contextmanager
def _named_server(url: str) -> Iterator[None]:
    reload_prefect_settings()
    _require_answer(url)
    try:
        yield
    except Exception as error:
        if _is_connection_fault(error):
            _require_answer(url)
        raise


@contextmanager
def _temporary_server() -> Iterator[None]:
    listener = listen(0)
    api = f"{url_of(listener)}/api"
    timeout = os.environ.get("PREFECT_API_REQUEST_TIMEOUT", str(START_SECONDS))
    client = {"PREFECT_API_URL": api, TEMPORARY_API: api, "PREFECT_API_REQUEST_TIMEOUT": timeout}
    server = start_prefect("temporary Prefect server", listener, TEMPORARY_SERVER)
    with server, _prefect_settings(client):
        try:
            yield
        except Exception as error:
            if _is_connection_fault(error):
                server.check()
            raise


@contextmanager
def _prefect_settings(settings: dict[str, str]) -> Iterator[None]:
    """Settings go through the environment, so that threads and child processes see them too."""
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    reload_prefect_settings()
    try:
        yield
    finally:
        for name in settings:
            os.environ.pop(name, None)
        os.environ.update(before)
        reload_prefect_settings()


def _is_connection_fault(error: BaseException | None) -> bool:
    import httpx

    while error is not None and not isinstance(error, httpx.TransportError):
        error = error.__cause__
    return error is not None


def _require_answer(url: str) -> None:
    """Ask through Prefect's own client, which knows the user's key and certificates."""
    import httpx
    from prefect import get_client
    from prefect.settings import (
        PREFECT_API_REQUEST_TIMEOUT,
        PREFECT_CLIENT_MAX_RETRIES,
        temporary_settings,
    )

    try:
        with (
            temporary_settings({PREFECT_API_REQUEST_TIMEOUT: 30, PREFECT_CLIENT_MAX_RETRIES: 0}),
            get_client(sync_client=True) as client,
        ):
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
        return "it refuses access. Check PREFECT_API_AUTH_STRING or PREFECT_API_KEY."
    if status >= 500:
        return f"it fails with HTTP status {status}. See its log."
    if isinstance(error, httpx.NetworkError | httpx.TimeoutException):
        return "it does not answer. Start it, or unset PREFECT_API_URL to run without it."
    return "that is not a Prefect API. PREFECT_API_URL should look like http://host:4200/api."
