"""The home folder, and the SQLite databases in it."""

import os
import shutil
import sqlite3
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from urllib.parse import quote

from platformdirs import user_data_path

from cspi.errors import InputError


def home_path() -> Path:
    """The folder for all local state: CSPI_HOME, or else the platform's user data folder."""
    named = os.environ.get("CSPI_HOME")
    return Path(named or user_data_path("cspi", appauthor=False)).expanduser().resolve()


def home() -> Path:
    """The home folder, made if it is missing and checked to be writable."""
    folder = home_path()
    remedy = "Set CSPI_HOME to a folder that you can write to."
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}. {remedy}") from error
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write to the folder {folder}. {remedy}")
    return folder


def mlflow_database() -> Path:
    return home_path() / "mlflow" / "mlflow.db"


def mlflow_artifacts() -> Path:
    return home() / "mlflow" / "artifacts"


def sqlite_url(database: Path, scheme: str = "sqlite") -> str:
    """A SQLAlchemy URL, with only those characters escaped that it would misread."""
    path = "".join(quote(letter) if letter in "%?" else letter for letter in str(database))
    return f"{scheme}:///{path}"


def create_once(database: Path, build: Callable[[Path], None]) -> None:
    """Make a SQLite database unless it exists. It appears whole or not at all.

    Neither Prefect nor MLflow survives a second process, or a kill, during its first migration.
    So `build` works on a draft, under a lock, and the result is renamed into place.
    """
    if database.exists():
        return
    from filelock import FileLock

    database.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{database}.lock"):
        if database.exists():
            return
        drafts = Path(f"{database}.draft")
        shutil.rmtree(drafts, ignore_errors=True)
        drafts.mkdir()
        draft, whole = drafts / f"{os.urandom(8).hex()}.db", drafts / database.name
        build(draft)
        # A copy takes in the write-ahead log, and no open connection points at it.
        with closing(sqlite3.connect(draft)) as connection:
            connection.execute("VACUUM INTO ?", (str(whole),))
        whole.replace(database)
        shutil.rmtree(drafts)
