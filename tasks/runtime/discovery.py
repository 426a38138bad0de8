"""How `cspi up` tells the other commands of its home where its servers are.

It holds a lock on `servers.json` for as long as it lives. The system drops the lock however the
process ends, so a file left by a crash or a reboot is never believed.
"""

import fcntl
import json
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import IO

from cspi.errors import InputError
from cspi.tasks.runtime.storage import home, home_path, mlflow_database, sqlite_url
from cspi.tasks.runtime.team_home import stored_login, team_mark

FORMAT = 1
FILE_NAME = "servers.json"


@dataclass(frozen=True)
class Addresses:
    """The root URLs of a pair of servers, which are also those of their UIs."""

    prefect: str
    mlflow: str

    @property
    def environment(self) -> dict[str, str]:
        """The variables that point a client at the pair."""
        return {"PREFECT_API_URL": f"{self.prefect}/api", "MLFLOW_TRACKING_URI": self.mlflow}


def running_servers(folder: Path) -> Addresses | None:
    """The servers of a home's `cspi up`, if it is alive and has finished starting."""
    try:
        with (folder / FILE_NAME).open() as file:
            if _try_lock(file, fcntl.LOCK_SH):
                return None
            stored = json.load(file)
    except (OSError, json.JSONDecodeError):
        return None
    if stored["format"] > FORMAT:
        raise InputError(
            f"A newer cspi runs the servers of {folder}. Upgrade this one, or stop that `cspi up`."
        )
    return Addresses(prefect=stored["prefect"], mlflow=stored["mlflow"])


def default_addresses() -> dict[str, str]:
    """The variables for a client whose user has set none: the running servers, or else SQLite.

    A team's home has none while its servers are down.
    """
    if running := running_servers(home_path()):
        return running.environment
    return {} if team_mark() else {"MLFLOW_TRACKING_URI": sqlite_url(mlflow_database())}


def home_login(prefect_api_url: str) -> str | None:
    """The login that a team's home keeps, if this is the address of that home's own server."""
    login = stored_login()
    running = running_servers(home_path()) if login else None
    return login if running and prefect_api_url.rstrip("/") == f"{running.prefect}/api" else None


@contextmanager
def claim_home() -> Iterator[Callable[[Addresses], None]]:
    """Become this home's only `cspi up`. Yields the function that announces its servers."""
    with (home() / FILE_NAME).open("a") as file:
        if not _outwait_readers(file):
            if running := running_servers(home()):
                raise InputError(
                    f"The servers of {home()} are already up: Prefect at {running.prefect} and "
                    f"MLflow at {running.mlflow}. Use them, or press Ctrl-C where they run."
                )
            raise InputError(f"Another `cspi up` is already starting the servers of {home()}.")
        file.truncate(0)

        def announce(addresses: Addresses) -> None:
            json.dump({"format": FORMAT, **asdict(addresses)}, file)
            file.flush()

        yield announce


def _try_lock(file: IO[str], kind: int) -> bool:
    try:
        fcntl.flock(file, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _outwait_readers(file: IO[str]) -> bool:
    """Take the lock, which a command that is looking for servers may hold for an instant."""
    for _ in range(10):
        if _try_lock(file, fcntl.LOCK_EX):
            return True
        time.sleep(0.05)
    return False
