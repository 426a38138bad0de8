"""The MLflow run of a review that is under way."""

import platform
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from prefect import get_client
from prefect.artifacts import create_link_artifact
from prefect.runtime import flow_run

from cspi.tasks.config.checked import Config
from cspi.tasks.record import fields
from cspi.tasks.record.model import FORMAT, RECORD_FILE, Lineage
from cspi.tasks.record.standing import SHORT_ID
from cspi.tasks.record.store import experiment_name, review_folder
from cspi.tasks.runtime import experiment_id, flow_run_url, mlflow_client, run_url
from cspi.tasks.runtime.failures import describe_failure
from cspi.tasks.runtime.tracking import asking_mlflow, require_database_store

_PACKAGES = (
    *("cspi", "numpy", "scipy", "pandas", "pyarrow", "scikit-learn", "lightgbm"),
    *("great-expectations", "prefect", "mlflow"),
)


@dataclass(frozen=True)
class Run:
    """A review under way. Its files go to `folder` first, so none is lost if MLflow goes away."""

    lineage: Lineage
    folder: Path


@contextmanager
def open_run(config: Config) -> Iterator[Run]:
    """Start the MLflow run of the current flow run, and mark it if the review fails."""
    require_database_store()
    lineage = _create_run(config.policy)
    run = Run(lineage, review_folder(lineage.run_id))
    run.folder.mkdir(parents=True)
    try:
        _point_prefect_at(lineage, config.policy)
        yield run
    except BaseException as error:
        # With a record on disk the review can still be logged, and that will close the run.
        if not (run.folder / RECORD_FILE).exists():
            _close_failed(run, config, error)
        raise


def _create_run(policy: str) -> Lineage:
    flow_run_id, started = str(flow_run.id), datetime.now(UTC)
    tags = {
        "cspi.kind": "review",
        "cspi.format": str(FORMAT),
        "cspi.policy": policy,
        "prefect.flow_run_id": flow_run_id,
        "prefect.flow_run_url": flow_run_url(flow_run_id),
    }
    with asking_mlflow("start a run, so nothing was reviewed"):
        experiment = experiment_id(experiment_name(policy))
        created = mlflow_client().create_run(
            experiment,
            tags={key: value for key, value in tags.items() if value},
            run_name=f"{policy} {started:%Y-%m-%d %H:%M:%S}",  # until it has a verdict
        )
    return Lineage(
        run_id=created.info.run_id,
        experiment_id=experiment,
        flow_run_id=flow_run_id,
        started=started,
        versions={"python": platform.python_version()} | {p: version(p) for p in _PACKAGES},
        run_url=run_url(experiment, created.info.run_id),
        flow_run_url=tags["prefect.flow_run_url"],
    )


def _point_prefect_at(lineage: Lineage, policy: str) -> None:
    tags = [*flow_run.tags, f"policy:{policy}", f"mlflow-run:{lineage.run_id}"]
    with get_client(sync_client=True) as client:
        client.update_flow_run(flow_run.id, tags=tags)
    if lineage.run_url:
        create_link_artifact(lineage.run_url, "The review's record in MLflow")


def name_flow_run(name: str) -> None:
    """Rename the current flow run. A name is not worth failing a finished review for."""
    with suppress(Exception), get_client(sync_client=True) as client:
        client.update_flow_run(flow_run.id, name=name)


def _close_failed(run: Run, config: Config, error: BaseException) -> None:
    """Mark the run as failed if MLflow answers. A fault here must not hide `error`."""
    run_id = run.lineage.run_id
    with suppress(Exception):
        client = mlflow_client()
        if client.get_run(run_id).info.status != "RUNNING":
            return
        word = "FAILED" if isinstance(error, Exception) else "INTERRUPTED"
        name_flow_run(name := f"{word} {run_id[:SHORT_ID]} {config.policy}")
        tags = fields.run_tags({"cspi.error": describe_failure(error), fields.NAME: name})
        client.log_batch(run_id, params=fields.params(config), tags=tags)
        client.set_terminated(run_id, "FAILED" if isinstance(error, Exception) else "KILLED")
    shutil.rmtree(run.folder, ignore_errors=True)
