"""The MLflow client, on a server or on the SQLite store under the home."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote

from cspi.errors import InputError
from cspi.tasks.runtime.access import server_client
from cspi.tasks.runtime.discovery import default_addresses
from cspi.tasks.runtime.failures import (
    AccessError,
    ServerError,
    it_said,
    split_login,
    without_credentials,
)
from cspi.tasks.runtime.hosted import check_tracking_service, warn_if_unsupported
from cspi.tasks.runtime.mlflow_adapter import build_store, serves_file_store, silence_links
from cspi.tasks.runtime.storage import create_once, home, mlflow_artifacts, sqlite_url
from cspi.tasks.runtime.team_home import team_mark

if TYPE_CHECKING:
    from mlflow import MlflowClient

DATABASE_SCHEMES = ("sqlite", "postgresql", "mysql", "mssql")
_SERVER_SCHEMES = ("http://", "https://")
_FILE_STORE = (
    "MLflow's file store is not safe for a policy's journal: two writers can both succeed, and "
    "then spend one budget twice or put two rules in production. Move it to a database with "
    "`mlflow migrate-filestore --source FOLDER --target sqlite:///FILE`, and name that database "
    "in MLFLOW_TRACKING_URI or to the server. If it holds no review, just unset the variable."
)


def tracking_uri() -> str:
    """Where MLflow keeps runs and models. It may hold a password: do not show it."""
    home()  # A home that cannot be used is refused here, and not by SQLite.
    uri = os.environ.get("MLFLOW_TRACKING_URI") or default_addresses().get("MLFLOW_TRACKING_URI")
    if not uri:
        raise ServerError(
            f"{home()} is a team's home, and its servers are down or still starting. Its reviews, "
            "budgets and production are in PostgreSQL, so nothing was done. Start the servers "
            f"with infra/team.py, or set CSPI_HOME to a home of your own. ({team_mark()} marks it.)"
        )
    check_tracking_service(uri)
    return uri


def run_url(experiment_id: str, run_id: str) -> str | None:
    """The page of an MLflow run, or None when no server shows it."""
    uri = tracking_uri()
    if not uri.startswith(_SERVER_SCHEMES):
        return None
    return f"{without_credentials(uri)}/#/experiments/{experiment_id}/runs/{run_id}"


def mlflow_client() -> "MlflowClient":
    """A client for runs and the model registry. It leaves MLflow's global state alone."""
    uri, login = split_login(tracking_uri())
    from mlflow import MlflowClient
    from mlflow.exceptions import MlflowException
    from sqlalchemy import make_url

    if uri.startswith("sqlite:///") and (database := make_url(uri).database):
        create_store(Path(database).absolute())
    if login:  # Short of the environment, only the URL can give a client its login.
        login = ":".join(quote(unquote(part), safe="") for part in login.split(":", 1)) + "@"
        uri = uri.replace("://", f"://{login}", 1)
    if registry := os.environ.get("MLFLOW_REGISTRY_URI"):
        warn_if_unsupported(registry)
    kind = server_client() if uri.startswith(_SERVER_SCHEMES) else MlflowClient
    try:
        client = kind(uri, registry_uri=registry or uri)
    except MlflowException:
        if _names_a_folder(uri):  # MLflow's own remedy is to allow the file store.
            raise InputError(_FILE_STORE) from None
        raise
    silence_links(client)
    return client


def require_database_store() -> None:
    """Refuse MLflow's file store, whether it is named directly or is behind a server."""
    uri = split_login(tracking_uri())[0]
    if _names_a_folder(uri) or (uri.startswith(_SERVER_SCHEMES) and serves_file_store(uri)):
        raise InputError(_FILE_STORE)


@contextmanager
def asking_mlflow(to: str) -> Iterator[None]:
    """Explain a failure of MLflow in the block, or in the decorated function."""
    from mlflow.exceptions import MlflowException

    try:
        yield
    except MlflowException as error:
        raise ServerError(
            f"MLflow could not {to}. Check that the server is up and that MLFLOW_TRACKING_URI is "
            f"right. {it_said(error)}"
        ) from error


@contextmanager
def first_artifact(run_id: str) -> Iterator["MlflowClient"]:
    """The block that stores a run's first file, so that a bad store shows before the real work."""
    client, place = mlflow_client(), "its server"
    try:
        place = client.get_run(run_id).info.artifact_uri
        yield client
    except AccessError:
        raise
    except Exception as error:
        raise ServerError(
            f"Cannot write to MLflow's artifact store at {without_credentials(place)}, so nothing "
            "was tested or spent. Check that it exists, has room and may be written to: by the "
            "server for mlflow-artifacts:, and otherwise by you, with its driver installed (boto3 "
            f"for S3). {it_said(error)}"
        ) from error


def experiment_id(name: str) -> str:
    """The id of the MLflow experiment of this name, which is made if there is none."""
    client = mlflow_client()
    from mlflow.exceptions import MlflowException

    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        # Left to itself, a client without a server keeps artifacts in the working folder.
        serverless = tracking_uri().startswith(DATABASE_SCHEMES)
        location = mlflow_artifacts().as_uri() if serverless else None
        try:
            return str(client.create_experiment(name, artifact_location=location))
        except MlflowException:
            experiment = client.get_experiment_by_name(name)  # Did another process just make it?
            if experiment is None:
                raise
    if experiment.lifecycle_stage == "deleted":
        store = uri if (uri := tracking_uri()).startswith("sqlite:") else "your server"
        raise InputError(
            f"The MLflow experiment {name!r} was deleted, and MLflow keeps its name reserved. "
            "Choose another name, or run `mlflow experiments restore --experiment-id "
            f"{experiment.experiment_id}` with MLFLOW_TRACKING_URI set to {store}."
        )
    return str(experiment.experiment_id)


def create_store(database: Path) -> None:
    """Make a SQLite store unless it exists."""
    create_once(database, lambda draft: build_store(sqlite_url(draft), mlflow_artifacts().as_uri()))


def _names_a_folder(uri: str) -> bool:
    return uri.startswith("file:") or ":" not in uri.partition("/")[0]
