"""Serve Prefect on an inherited socket. Run as a module, with the socket's descriptor.

`prefect server start` would do, but for two things. Several of these may start at once on one
database, so migrations need a lock. And a socket that already listens lets a command get on with
its imports while the server starts.
"""

import asyncio
import gc
import socket
import sys
from pathlib import Path

from cspi.tasks.runtime.storage import create_once, sqlite_url


def main(descriptor: int) -> None:
    gc.disable()  # Start-up makes millions of objects and almost no garbage.
    import uvicorn
    from prefect.server.api.server import create_app

    _prepare_database()
    app = create_app(final=True)
    gc.freeze()
    gc.enable()
    config = uvicorn.Config(app, log_level="warning", lifespan="on", timeout_graceful_shutdown=3)
    uvicorn.Server(config).run(sockets=[socket.socket(fileno=descriptor)])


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
    main(int(sys.argv[1]))
