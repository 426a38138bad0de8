"""Running one SQL query, read-only, and telling faults that may pass from those that will not."""

import re
from pathlib import Path

import pandas as pd
import sqlalchemy
from sqlalchemy.exc import (
    ArgumentError,
    DBAPIError,
    InterfaceError,
    NoSuchModuleError,
    OperationalError,
    SQLAlchemyError,
)

from cspi.errors import InputError
from cspi.tasks.tables.request import Part, Request, numbered
from cspi.tasks.tables.statements import ONE_SELECT, single_statement
from cspi.tasks.tables.urls import redact, scrub

_BATCH = 10_000
_READ_ONLY = {
    "sqlite": ["PRAGMA query_only = ON"],
    "postgresql": [
        "SET TRANSACTION READ ONLY",
        # A cursor is planned for its first rows, which is slower and can reorder them. After this
        # first query, the transaction can also no longer be made writable.
        "SELECT set_config(name, '1', true) FROM pg_settings WHERE name = 'cursor_tuple_fraction'",
    ],
    "mysql": ["SET SESSION TRANSACTION READ ONLY"],
    "mariadb": ["SET SESSION TRANSACTION READ ONLY"],
}
# SQLSTATEs, or their classes: a lost connection, a deadlock or serialisation failure, exhausted
# resources, a lock not granted, a timeout or shutdown, an I/O error, and ODBC's timeouts.
_PASSING_STATES = ("08", "40", "53", "55P03", "57", "58030", "HYT")
_PASSING_MYSQL = {1040, 1053, 1203, 1205, 1213, 1226, 1969, 2002, 2003, 2005, 2006, 2013, 3024}
_PASSING_SQLITE = ("SQLITE_BUSY", "SQLITE_LOCKED", "SQLITE_IOERR", "SQLITE_PROTOCOL")
_WRITE_REFUSED = ("25006", "0A000", "SQLITE_READONLY")
# libpq drops the SQLSTATE of a failed login, and a full server (53300) answers a ping as a healthy
# one does. So this one fault has to be told by the three ways in which PostgreSQL words it.
_SERVER_IS_FULL = re.compile(
    r"FATAL:  (sorry, too many clients|too many connections for|remaining connection slots)"
)


def read_query(url: str, query: str, request: Request) -> Part:
    """Read the needed columns of a query's result.

    Raises ConnectionError for a fault that may pass, and InputError for one that will not.
    """
    request.source.require_fit("a query")
    connected = False
    try:
        address = _address(url)
        statement = single_statement(query, address.get_backend_name())
        engine = sqlalchemy.create_engine(address, poolclass=sqlalchemy.NullPool)
        with engine.connect() as connection:  # leaving rolls the transaction back
            connected = True
            return _fetch(connection, statement, request)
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


def _address(url: str) -> sqlalchemy.URL:
    address = sqlalchemy.make_url(re.sub("^postgres://", "postgresql://", url))
    file = address.database if address.get_backend_name() == "sqlite" else None
    if file and not file.startswith(("file:", ":memory:")) and not Path(file).is_file():
        raise InputError(f"There is no SQLite database at {file}.")  # connecting would create it
    return address


def _fetch(connection: sqlalchemy.Connection, statement: str, request: Request) -> Part:
    """Stream the rows, and keep only the needed columns of each batch."""
    dialect = connection.dialect.name
    for setting in _READ_ONLY.get(dialect, ()):
        connection.exec_driver_sql(setting).close()
    # With no parameters, the driver leaves % and :name alone. Streaming also guards PostgreSQL:
    # it declares a cursor, which the server allows only for one statement that reads.
    streaming = connection.execution_options(no_parameters=True, stream_results=True)
    with streaming.exec_driver_sql(statement) as result:
        if not result.returns_rows:
            raise InputError(f"The query gives no table. {ONE_SELECT}")
        positions = request.positions(list(result.keys()))
        pieces: dict[str, list[pd.Series]] = {name: [] for name in positions}
        rows = 0
        for batch in result.partitions(_BATCH):
            rows += len(batch)
            for name, at in positions.items():
                pieces[name].append(request.column(name, [row[at] for row in batch]))
    columns = {name: _joined(name, pieces.pop(name), request) for name in positions}
    unguarded = f"cspi cannot make a {dialect} session read-only. Use an account that only reads."
    return Part(columns, numbered(rows), [] if dialect in _READ_ONLY else [unguarded])


def _joined(name: str, pieces: list[pd.Series], request: Request) -> pd.Series:
    """Join a column's batches. If they were typed differently, the whole is typed afresh."""
    if len({piece.dtype for piece in pieces}) == 1:
        return pd.concat(pieces, ignore_index=True)
    cells = (piece.astype(object).where(piece.notna(), None) for piece in pieces)
    return request.column(name, [cell for piece in cells for cell in piece])


def _failure(error: SQLAlchemyError, url: str, connected: bool) -> Exception:
    cause = error.orig if isinstance(error, DBAPIError) else error
    reason, code = " ".join(scrub(str(cause), url).split()), _code(cause)
    if isinstance(code, str):
        may_pass = code.startswith((*_PASSING_STATES, *_PASSING_SQLITE))
    elif code is not None and url.startswith(("mysql", "mariadb")):
        may_pass = code in _PASSING_MYSQL
    else:
        unreached = not connected and isinstance(error, OperationalError | InterfaceError)
        may_pass = unreached and not _login_refused(error, url)
    lost = isinstance(error, DBAPIError) and error.connection_invalidated
    kind = ConnectionError if may_pass or lost else InputError
    if not connected:
        return kind(f"Could not connect to {redact(url)}: {reason}")
    hint = f" {ONE_SELECT}" if code in _WRITE_REFUSED else ""
    return kind(f"The query failed on {redact(url)}: {reason.rstrip('.')}.{hint}")


def _code(cause: BaseException | None) -> str | int | None:
    """A driver's code for its error: SQLite's name, MySQL's number, or a SQLSTATE."""
    for attribute in ("sqlite_errorname", "sqlstate", "pgcode"):
        if (code := getattr(cause, attribute, None)) and code != "HY000":  # "any other error"
            return str(code)
    first = cause.args[0] if cause and cause.args else None
    if isinstance(first, dict):  # pg8000 gives the fields of the server's message.
        first = first.get("C")
    is_state = isinstance(first, str) and re.fullmatch("[0-9A-Z]{5}", first)  # as from ODBC
    return first if is_state or isinstance(first, int) else None


def _login_refused(error: SQLAlchemyError, url: str) -> bool:
    """Whether a PostgreSQL server is up and turned this login down, which libpq has no code for."""
    address = _address(url)
    if address.get_driver_name() != "psycopg" or _SERVER_IS_FULL.search(str(error)):
        return False
    from psycopg import conninfo, pq

    _, settings = address.get_dialect()().create_connect_args(address)
    known = {option.keyword.decode() for option in pq.Conninfo.get_defaults()} - {"password"}
    settings = {key: settings[key] for key in known & settings.keys()} | {"connect_timeout": 5}
    answer = pq.PGconn.ping(conninfo.make_conninfo(**settings).encode())
    return answer in (pq.Ping.OK, pq.Ping.NO_ATTEMPT)
