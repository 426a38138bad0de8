"""The settings that Prefect, MLflow and Great Expectations read from the environment."""

import atexit
import gc
import logging
import os
import re
import sys
import warnings
from pathlib import Path
from urllib.parse import unquote

from cspi.tasks.runtime.discovery import running_servers
from cspi.tasks.runtime.storage import home, mlflow_database, sqlite_url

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
    # These print on standard output, which belongs to the command's result.
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    # A lock file in the working folder is the user's, not a logged model's.
    "MLFLOW_UV_AUTO_DETECT": "false",
    "PREFECT_CLIENT_MAX_RETRIES": "3",
    "PREFECT_SERVER_EPHEMERAL_STARTUP_TIMEOUT_SECONDS": "300",
}
QUIET = {
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "CRITICAL",
    # Only the terminal is silenced: a flow's logs still reach the Prefect UI.
    "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL": "CRITICAL",
    "PREFECT_LOGGING_HANDLERS_DEBUG_LEVEL": "CRITICAL",
}
NOISY_LOGGERS = ("alembic", "great_expectations", "urllib3")
NOISY_MODULES = r"(alembic|great_expectations|mlflow|prefect\w*|pydantic|sqlalchemy)(\.|$)"

# What `configure` has set, and for which home, to tell it from what the user set.
_applied: dict[str, tuple[str, Path]] = {}


def configure() -> None:
    """Set the libraries' defaults and choose the servers. Call it before importing them.

    A variable that the user has set is left alone. Calling it again changes nothing, unless
    CSPI_HOME has changed.
    """
    folder = home()
    _forget_other_homes(folder)
    defaults = {**NO_TELEMETRY, **BEHAVIOUR, **_quiet_settings(), **_locations(folder)}
    missing = {
        name: value
        for name, value in defaults.items()
        if not os.environ.get(name) and os.environ.get(name) != value
    }
    moved = _move_logins_out_of_urls()
    if not missing and not moved:
        return
    os.environ.update(missing)
    _applied.update({name: (value, folder) for name, value in missing.items()})
    _keep_loopback_from_proxies()
    if not debugging():
        _silence_libraries()
    reload_prefect_settings()


def debugging() -> bool:
    return os.environ.get("CSPI_DEBUG", "").lower() not in ("", "0", "false", "no")


def server_environment() -> dict[str, str]:
    """The environment for a server, which logs to a file and so need not be quiet."""
    configure()
    silenced = QUIET.keys() & _applied.keys()
    return {name: value for name, value in os.environ.items() if name not in silenced}


def reload_prefect_settings() -> None:
    """Prefect reads the environment once, at import. Have it read again if that has passed."""
    if "prefect.context" in sys.modules:
        from prefect.context import refresh_global_settings_context

        refresh_global_settings_context()


def _forget_other_homes(folder: Path) -> None:
    for name, (value, applied_for) in list(_applied.items()):
        if applied_for != folder:
            del _applied[name]
            if os.environ.get(name) == value:
                del os.environ[name]


def _quiet_settings() -> dict[str, str]:
    if debugging():
        return {}
    if os.environ.get("PREFECT_LOGGING_LEVEL"):
        return {name: value for name, value in QUIET.items() if not name.startswith("PREFECT")}
    return QUIET


def _locations(folder: Path) -> dict[str, str]:
    running = running_servers(folder)
    embedded = {"MLFLOW_TRACKING_URI": sqlite_url(mlflow_database())}
    return {
        "PREFECT_HOME": str(folder / "prefect"),
        **(running.environment if running else embedded),
    }


def _move_logins_out_of_urls() -> bool:
    """Both libraries quote the server's URL in their errors, and Prefect stores those errors."""
    if mlflow := _take_login("MLFLOW_TRACKING_URI"):
        user, _, password = mlflow.partition(":")
        os.environ["MLFLOW_TRACKING_USERNAME"] = unquote(user)
        os.environ["MLFLOW_TRACKING_PASSWORD"] = unquote(password)
    if prefect := _take_login("PREFECT_API_URL"):
        os.environ["PREFECT_API_AUTH_STRING"] = unquote(prefect)
    return bool(mlflow or prefect)


def _take_login(variable: str) -> str | None:
    match = re.fullmatch("(https?://)([^/:]*:.*)@(.*)", os.environ.get(variable, ""))
    if match is None:
        return None
    scheme, login, address = match.groups()
    os.environ[variable] = scheme + address
    return login


def _keep_loopback_from_proxies() -> None:
    """A company's proxy cannot reach a server on this machine."""
    if not any(name.lower() in ("http_proxy", "all_proxy") for name in os.environ):
        return
    exempt = os.environ.get("no_proxy") or os.environ.get("NO_PROXY") or ""
    if exempt != "*" and "127.0.0.1" not in exempt.split(","):
        exempt = f"{exempt},127.0.0.1".lstrip(",")
        os.environ.update(no_proxy=exempt, NO_PROXY=exempt)


def _silence_libraries() -> None:
    for name in NOISY_LOGGERS:
        logging.getLogger(name).setLevel(logging.CRITICAL)
    logging.raiseExceptions = False  # Or Prefect prints each log line that it could not send.
    if not sys.warnoptions:
        warnings.filterwarnings("ignore", module=NOISY_MODULES)


_OBJECTS_BETWEEN_PASSES = 50_000


def collect_less_often() -> None:
    """The libraries make millions of lasting objects, and walking them was a third of a start.

    Only a process of cspi's own may call this: a user's program keeps its own settings.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_PASSES)
    atexit.register(gc.freeze)  # Or the interpreter walks them all again as it ends.
