"""All that cspi needs of Prefect's internals. Each function imports its own, since they are slow.

Run as a module, it serves Prefect on an inherited socket. `prefect server start` would do, except
that several servers may start at once on one database, so migrations need a lock, and that a
socket which already listens lets a command go on with its imports while the server starts.
"""

import asyncio
import gc
import socket
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from uuid import UUID

from cspi.tasks.runtime.origins import guarded
from cspi.tasks.runtime.storage import create_once, sqlite_url


@contextmanager
def finished_task_runs() -> Iterator[set[UUID]]:
    """Collect the task runs that this process reports as finished, by watching outgoing events.

    A task's own hooks would miss a crash, and the tasks that a process pool runs.
    """
    from prefect.client.schemas.objects import TERMINAL_STATES
    from prefect.events.worker import EventsWorker

    finished: set[UUID] = set()
    send, final = EventsWorker.send, {state.value for state in TERMINAL_STATES}

    def note_and_send(self: EventsWorker, item: Any) -> None:
        kind, _, run_id = item.resource.id.rpartition(".")
        if kind == "prefect.task-run" and item.resource.get("prefect.state-type") in final:
            finished.add(UUID(run_id))
        send(self, item)

    EventsWorker.send = note_and_send  # type: ignore[method-assign, assignment]
    try:
        yield finished
    finally:
        EventsWorker.send = send  # type: ignore[method-assign]


def send_queued_records() -> None:
    """Send the events and log lines that Prefect's background threads hold, and disconnect them."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    # In a thread, because Prefect does not wait when asked from an event loop, as in a notebook.
    with ThreadPoolExecutor(1) as thread:
        for worker in (EventsWorker, APILogWorker):
            thread.submit(worker.drain_all, timeout=60, at_exit=False).result()


def serve(descriptor: int, temporary: bool) -> None:
    """Serve Prefect on a listening socket. A temporary server has no UI and no scheduler."""
    gc.disable()  # Start-up makes millions of objects and almost no garbage.
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    _prepare_database()
    api = get_current_settings().server.api
    origins, has_login = api.cors_allowed_origins.split(","), api.auth_string is not None
    app = guarded(create_app(ephemeral=temporary), origins, has_login)
    gc.freeze()
    gc.enable()
    config = uvicorn.Config(app, log_level="warning", lifespan="on", timeout_graceful_shutdown=3)
    listener = socket.socket(fileno=descriptor)
    # FastAPI builds its routes at the first request. Making one here gets that done while the
    # command is still loading its libraries.
    with socket.create_connection(listener.getsockname()) as first:
        first.sendall(b"GET /api/admin/version HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n")
        uvicorn.Server(config).run(sockets=[listener])


def _prepare_database() -> None:
    from filelock import FileLock
    from prefect.settings import PREFECT_SERVER_DATABASE_CONNECTION_URL, get_current_settings
    from sqlalchemy import make_url

    url = make_url(PREFECT_SERVER_DATABASE_CONNECTION_URL.value())
    if url.get_backend_name() == "sqlite" and url.database:
        create_once(Path(url.database), _build_database)
    with FileLock(get_current_settings().home / "migration.lock"):
        asyncio.run(_migrate())


def _build_database(draft: Path) -> None:
    from prefect.server.database.configurations import AioSqliteConfiguration
    from prefect.server.database.dependencies import temporary_database_config

    with temporary_database_config(AioSqliteConfiguration(sqlite_url(draft, "sqlite+aiosqlite"))):
        asyncio.run(_migrate())


async def _migrate() -> None:
    from prefect.server.database import provide_database_interface

    database = provide_database_interface()
    await database.create_db()
    await (await database.engine()).dispose()


if __name__ == "__main__":
    serve(int(sys.argv[1]), temporary="--temporary" in sys.argv)
