"""The MLflow client, on a server or on the SQLite store under the home."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

from cspi.errors import InputError
from cspi.tasks.runtime.environment import configure
from cspi.tasks.runtime.storage import create_once, mlflow_artifacts, mlflow_database, sqlite_url

if TYPE_CHECKING:
    from mlflow import MlflowClient


def tracking_uri() -> str:
    """Where MLflow keeps runs and models. It may hold a password: show it through `links`."""
    configure()
    return os.environ["MLFLOW_TRACKING_URI"]


def mlflow_client() -> "MlflowClient":
    """A client for runs and the model registry. Call it before any other use of MLflow."""
    uri = tracking_uri()
    if _is_embedded():
        create_embedded_store()
    from mlflow import MlflowClient

    return MlflowClient(tracking_uri=uri, registry_uri=os.environ.get("MLFLOW_REGISTRY_URI") or uri)


def experiment_id(name: str) -> str:
    """The id of the MLflow experiment of this name, which is made if there is none."""
    client = mlflow_client()
    from mlflow.exceptions import MlflowException

    experiment = client.get_experiment_by_name(name)
    if experiment is None:
        # Left to itself, a client without a server keeps artifacts in the working folder.
        location = mlflow_artifacts().as_uri() if _is_embedded() else None
        try:
            return str(client.create_experiment(name, artifact_location=location))
        except MlflowException:
            experiment = client.get_experiment_by_name(name)  # Did another process just make it?
            if experiment is None:
                raise
    if experiment.lifecycle_stage == "deleted":
        raise InputError(
            f"The MLflow experiment {name!r} was deleted, and MLflow keeps its name reserved. "
            "Choose another name, or restore it with `mlflow experiments restore --experiment-id "
            f"{experiment.experiment_id}`{_store_hint()}."
        )
    return str(experiment.experiment_id)


def create_embedded_store() -> None:
    create_once(mlflow_database(), _build_store)


def _build_store(database: Path) -> None:
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(sqlite_url(database), mlflow_artifacts().as_uri()).engine.dispose()


def _is_embedded() -> bool:
    return tracking_uri() == sqlite_url(mlflow_database())


def _store_hint() -> str:
    return f", with MLFLOW_TRACKING_URI set to {tracking_uri()}" if _is_embedded() else ""
