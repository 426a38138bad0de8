"""The MLflow client, on a server or on the SQLite store under the home."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from cspi.errors import InputError
from cspi.tasks.runtime.environment import configure
from cspi.tasks.runtime.storage import create_once, mlflow_artifacts, sqlite_url

if TYPE_CHECKING:
    from mlflow import MlflowClient

DATABASE_SCHEMES = ("sqlite", "postgresql", "mysql", "mssql")


def tracking_uri() -> str:
    """Where MLflow keeps runs and models. A database's URI may hold a password: do not show it."""
    configure()
    return os.environ["MLFLOW_TRACKING_URI"]


def mlflow_client() -> "MlflowClient":
    """A client for runs and the model registry. Call it before any other use of MLflow."""
    uri = tracking_uri()
    from mlflow import MlflowClient
    from sqlalchemy import make_url

    if uri.startswith("sqlite:///") and (database := make_url(uri).database):
        create_store(Path(database).absolute())
    return MlflowClient(tracking_uri=uri, registry_uri=os.environ.get("MLFLOW_REGISTRY_URI") or uri)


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
        raise InputError(
            f"The MLflow experiment {name!r} was deleted, and MLflow keeps its name reserved. "
            "Choose another name, or run `mlflow experiments restore --experiment-id "
            f"{experiment.experiment_id}` with MLFLOW_TRACKING_URI set to {_store_in_words()}."
        )
    return str(experiment.experiment_id)


def create_store(database: Path) -> None:
    """Make a SQLite store unless it exists."""

    def build(draft: Path) -> None:
        from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

        url, artifacts = sqlite_url(draft), mlflow_artifacts().as_uri()
        SqlAlchemyStore(url, artifacts).engine.dispose()  # type: ignore[no-untyped-call]

    create_once(database, build)


def _store_in_words() -> str:
    uri = tracking_uri()
    return uri if uri.startswith("sqlite:") else "your server"
