"""The libraries' settings in a process that is cspi's own: a command, a server or a deployment run.

Nothing that a user's program calls may change that program's environment.
"""

import atexit
import gc
import logging
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from urllib.parse import unquote

from cspi.tasks.runtime.discovery import default_addresses, home_login
from cspi.tasks.runtime.failures import split_login
from cspi.tasks.runtime.storage import home_path

NO_TELEMETRY = {
    "DO_NOT_TRACK": "true",  # MLflow ignores "1".
    "GX_ANALYTICS_ENABLED": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
}
BEHAVIOUR = {
    # MLflow's own limits keep a call to a stopped server waiting for four minutes.
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "PREFECT_CLIENT_MAX_RETRIES": "3",
}
QUIET = {
    "DASK_LOGGING__DISTRIBUTED": "CRITICAL",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",
    # Only the terminal is silenced: a flow's logs still reach the Prefect UI.
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_HANDLERS_DEBUG_LEVEL": "CRITICAL",
}
NOISY_LOGGERS = ("alembic", "great_expectations", "urllib3")
NOISY_MODULES = r"(alembic|great_expectations|mlflow|prefect\w*|pydantic|sqlalchemy)(\.|$)"
_OBJECTS_OF_A_START, _OBJECTS_BETWEEN_COLLECTIONS = 1_000_000, 50_000


def configure() -> None:
    """Set the libraries' defaults and choose the servers, for the rest of this process.

    Call it before importing them. A variable that the user has set is left alone.
    """
    os.environ.update(_unset(_defaults() | default_addresses()))
    _move_logins_out_of_urls()
    if login := home_login(os.environ.get("PREFECT_API_URL", "")):
        os.environ.update(_unset({"PREFECT_API_AUTH_STRING": login}))
    _keep_loopback_from_proxies()
    if not debugging():
        _silence_libraries()


def debugging() -> bool:
    return os.environ.get("CSPI_DEBUG", "").lower() not in ("", "0", "false", "no")


def server_environment() -> dict[str, str]:
    """The environment for a server, which logs to a file and so need not be quiet."""
    return dict(os.environ.items() - QUIET.items()) | _unset(_defaults())


def collect_less_often() -> None:
    """Run the garbage collector rarely: walking the libraries' objects takes a third of a start."""
    gc.set_threshold(_OBJECTS_OF_A_START)
    gc.callbacks.append(lambda *_: gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS))
    atexit.register(gc.freeze)  # Or the interpreter walks them all again as it ends.


@contextmanager
def exit_on_sigterm() -> Iterator[None]:
    """Let SIGTERM unwind the stack as Ctrl-C does, so that clean-up runs."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    if not in_main_thread or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _defaults() -> dict[str, str]:
    return {**NO_TELEMETRY, **BEHAVIOUR, "PREFECT_HOME": str(home_path() / "prefect")}


def _unset(variables: dict[str, str]) -> dict[str, str]:
    return {name: value for name, value in variables.items() if not os.environ.get(name)}


def _move_logins_out_of_urls() -> None:
    """Pass logins apart, since both libraries quote URLs in errors, which Prefect stores."""
    url, login = split_login(os.environ.get("MLFLOW_TRACKING_URI", ""))
    if login:
        user, password = map(unquote, login.split(":", 1))
        os.environ.update(MLFLOW_TRACKING_USERNAME=user, MLFLOW_TRACKING_PASSWORD=password)
        os.environ.update(MLFLOW_TRACKING_URI=url)
    url, login = split_login(os.environ.get("PREFECT_API_URL", ""))
    if login:
        os.environ.update(PREFECT_API_URL=url, PREFECT_API_AUTH_STRING=unquote(login))


def _keep_loopback_from_proxies() -> None:
    """Exempt 127.0.0.1 from any HTTP proxy, which could not reach a server on this machine."""
    if not any(name.lower() in ("http_proxy", "all_proxy") for name in os.environ):
        return
    exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if exempt != "*" and "127.0.0.1" not in exempt.split(","):
        exempt = f"{exempt},127.0.0.1".lstrip(",")
        os.environ.update(no_proxy=exempt, NO_PROXY=exempt)


def _silence_libraries() -> None:
    quiet = QUIET
    if os.environ.get("PREFECT_LOGGING_LEVEL"):  # The user has asked for Prefect's logs.
        quiet = {name: value for name, value in QUIET.items() if not name.startswith("PREFECT")}
    os.environ.update(_unset(quiet))
    for name in NOISY_LOGGERS:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    logging.raiseExceptions = False  # Or Prefect prints each log line that it could not send.
    if not sys.warnoptions:
        warnings.filterwarnings("ignore", module=NOISY_MODULES)
