"""The result of a SQL query."""

import re
from pathlib import Path
from typing import Any

import sqlalchemy
from sqlalchemy.exc import ArgumentError, DBAPIError, NoSuchModuleError, SQLAlchemyError

from cspi.errors import InputError
from cspi.tasks.tables.request import Part, Request, numbered
from cspi.tasks.tables.urls import redact, scrub

_BATCH = 50_000
_READ_ONLY = {
    "sqlite": "PRAGMA query_only = ON",
    "postgresql": "SET TRANSACTION READ ONLY",
    "mysql": "SET SESSION TRANSACTION READ ONLY",
    "mariadb": "SET SESSION TRANSACTION READ ONLY",
}
_LASTING = re.compile("authentication|no password|access denied|does not exist|invalid", re.I)
_PASSING = re.compile("database is locked|deadlock|timeout|timed out", re.I)


def read_query(url: str, query: str, request: Request) -> Part:
    """Raises ConnectionError for a fault that may pass, and InputError for one that will not."""
    request.source.require_fit("a query")
    connected = False
    try:
        with _engine(url).connect() as connection:  # leaving rolls the transaction back
            connected = True
            return _fetch(connection, query, request)
    except InputError:
        raise
    except ImportError as error:
        extra = " Install cspi with its postgres extra." if "psycopg" in str(error) else ""
        failure: Exception = InputError(f"The database's driver is missing: {error}.{extra}")
    except NoSuchModuleError:
        failure = InputError(f"No database driver is installed for {url.partition(':')[0]}://.")
    except (ArgumentError, ValueError):
        failure = InputError(
            f"{redact(url)} is not a database URL such as postgresql://user:password@host/name. "
            "In a password, write @ as %40 and / as %2F."
        )
    except SQLAlchemyError as error:
        failure = _failure(error, url, connected)
    # Raised out here so that the driver's error, which may hold the password, is not its context.
    raise failure


def _engine(url: str) -> sqlalchemy.Engine:
    address = sqlalchemy.make_url(re.sub("^postgres://", "postgresql://", url))
    file = address.database if address.get_backend_name() == "sqlite" else None
    if file and not file.startswith(("file:", ":memory:")) and not Path(file).is_file():
        raise InputError(f"There is no SQLite database at {file}.")  # connecting would create it
    return sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool)


def _fetch(connection: sqlalchemy.Connection, query: str, request: Request) -> Part:
    if read_only := _READ_ONLY.get(connection.dialect.name):
        connection.exec_driver_sql(read_only)
    # With no parameters, the driver leaves % and :name in the query alone.
    result = connection.execution_options(no_parameters=True).exec_driver_sql(query)
    if not result.returns_rows:
        raise InputError("The query gives no table. It must be one SELECT statement.")
    positions = request.positions(list(result.keys()))
    cells: dict[str, list[Any]] = {name: [] for name in positions}
    rows = 0
    for batch in result.partitions(_BATCH):
        rows += len(batch)
        for name, at in positions.items():
            cells[name] += [row[at] for row in batch]
    return Part({name: request.column(name, cells.pop(name)) for name in positions}, numbered(rows))


def _failure(error: SQLAlchemyError, url: str, connected: bool) -> Exception:
    cause = error.orig if isinstance(error, DBAPIError) else error
    reason = " ".join(scrub(str(cause), url).split())
    if not connected:
        kind = InputError if _LASTING.search(reason) else ConnectionError
        return kind(f"Could not connect to {redact(url)}: {reason}")
    lost = isinstance(error, DBAPIError) and error.connection_invalidated
    kind = ConnectionError if lost or _PASSING.search(reason) else InputError
    return kind(f"The query failed on {redact(url)}: {reason}")
