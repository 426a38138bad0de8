"""The MLflow client, on a server or on the SQLite store under the home."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import getmembers, isfunction
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import quote, unquote

from cspi.errors import InputError
from cspi.tasks.runtime.discovery import default_addresses
from cspi.tasks.runtime.failures import split_login, without_credentials
from cspi.tasks.runtime.mlflow_adapter import build_store, silence_links
from cspi.tasks.runtime.storage import create_once, home, mlflow_artifacts, sqlite_url

if TYPE_CHECKING:
    from mlflow import MlflowClient

DATABASE_SCHEMES = ("sqlite", "postgresql", "mysql", "mssql")


def tracking_uri() -> str:
    """Where MLflow keeps runs and models. It may hold a password: do not show it."""
    home()  # A home that cannot be used is refused here, and not by SQLite.
    return os.environ.get("MLFLOW_TRACKING_URI") or default_addresses()["MLFLOW_TRACKING_URI"]


def run_url(experiment_id: str, run_id: str) -> str | None:
    """The page of an MLflow run, or None when no server shows it."""
    uri = tracking_uri()
    if not uri.startswith(("http://", "https://")):
        return None
    return f"{without_credentials(uri)}/#/experiments/{experiment_id}/runs/{run_id}"


def mlflow_client() -> "MlflowClient":
    """A client for runs and the model registry. It leaves MLflow's global state alone."""
    uri, login = split_login(tracking_uri())
    from mlflow import MlflowClient
    from sqlalchemy import make_url

    if uri.startswith("sqlite:///") and (database := make_url(uri).database):
        create_store(Path(database).absolute())
    if login:  # Short of the environment, only the URL can give a client its login.
        login = ":".join(quote(unquote(part), safe="") for part in login.split(":", 1)) + "@"
        uri = uri.replace("://", f"://{login}", 1)
    client = MlflowClient(uri, registry_uri=os.environ.get("MLFLOW_REGISTRY_URI") or uri)
    silence_links(client)
    for name, _ in getmembers(MlflowClient, isfunction) if login else ():
        setattr(client, name, _kept_out_of_errors(login)(getattr(client, name)))
    return client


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


@contextmanager
def _kept_out_of_errors(login: str) -> Iterator[None]:
    """Cut the login from an error, and drop its causes: MLflow quotes URLs in both."""
    try:
        yield
    except Exception as error:
        if login in str(error):
            error.args = (str(error).replace(login, ""),)
            vars(error)["message"] = str(error)  # MLflow keeps a second copy.
        raise error from None
