"""Links into the two UIs, safe to print and to store."""

import os
import re
from uuid import UUID

from cspi.tasks.runtime.environment import configure
from cspi.tasks.runtime.tracking import tracking_uri

# Holds the API URL of a command's temporary Prefect server, which has no UI.
TEMPORARY_API = "_CSPI_TEMPORARY_PREFECT_API"


def run_url(experiment_id: str, run_id: str) -> str | None:
    """The page of an MLflow run, or None when no server shows it."""
    uri = tracking_uri()
    if not uri.startswith(("http://", "https://")):
        return None
    return f"{without_credentials(uri)}/#/experiments/{experiment_id}/runs/{run_id}"


def flow_run_url(flow_run_id: str | UUID) -> str | None:
    """The page of a Prefect flow run, or None when no server shows it."""
    configure()
    if os.environ.get("PREFECT_API_URL", "") in ("", os.environ.get(TEMPORARY_API)):
        return None
    from prefect.settings import get_current_settings

    ui = get_current_settings().ui_url
    return f"{without_credentials(ui)}/runs/flow-run/{flow_run_id}" if ui else None


def without_credentials(url: str) -> str:
    """The URL without its user, password and query, any of which may be a secret."""
    scheme, separator, rest = url.partition("://")
    # Split at the last "@" first: a password that was not escaped may hold "/", "?" or "#".
    address = rest.rpartition("@")[2]
    return scheme + separator + re.split("[?#]", address)[0].rstrip("/") if separator else url
