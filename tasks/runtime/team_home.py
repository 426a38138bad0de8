"""What a team's home remembers while its servers are down: that it is a team's, and a login.

Its record is in PostgreSQL. Taken for an ordinary home it would get an empty SQLite store, with a
whole error budget and a second production.
"""

import json
import os
from contextlib import suppress
from pathlib import Path

from cspi.tasks.runtime.storage import home, home_path, mlflow_database

FORMAT = 1
MARKER = "team.json"
LOGIN_FILE = "prefect-login"


def team_mark() -> Path | None:
    """The file which shows that the home is a team's, or None for an ordinary home."""
    if (marker := home_path() / MARKER).exists():
        return marker
    # Earlier versions wrote no marker, but only a team's servers have a worker.
    worker_log = home_path() / "logs" / "prefect-worker.log"
    return worker_log if worker_log.exists() and not mlflow_database().exists() else None


def mark_as_teams() -> None:
    (home() / MARKER).write_text(json.dumps({"format": FORMAT}))


def stored_login() -> str | None:
    """The login that `settle_login` made, if there is one and this user may read it."""
    with suppress(OSError):
        return (home_path() / LOGIN_FILE).read_text().strip() or None
    return None


def settle_login(given: str | None) -> str:
    """Prefect's login: the given one, which is not stored, or else one that is made and kept."""
    path = home() / LOGIN_FILE
    if given:
        path.unlink(missing_ok=True)
        return given
    if login := stored_login():
        path.chmod(path.stat().st_mode & 0o660)  # A copy or a restore may have opened it to all.
        return login
    login = f"cspi:{os.urandom(24).hex()}"
    path.unlink(missing_ok=True)
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
        file.write(login + "\n")
    return login
