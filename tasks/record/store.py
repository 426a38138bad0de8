"""Reviews in MLflow. A run is marked finished last, so a finished run is a whole one."""

import json
import re
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock
from mlflow.entities import Dataset, DatasetInput, Run
from mlflow.exceptions import MlflowException

from cspi.errors import InputError
from cspi.tasks.record import fields
from cspi.tasks.record.model import RECORD_FILE, REPORT_FILE, Record, parse_record
from cspi.tasks.runtime import home, mlflow_client
from cspi.tasks.runtime.tracking import asking_mlflow
from cspi.text import listing

DECISION_FILE = "decision.json"

# What stays on this machine once MLflow has everything.
_KEPT_LOCALLY = (REPORT_FILE, DECISION_FILE)
_EXPERIMENT_PREFIX = "cspi/"
_ID_PREFIX = re.compile("[0-9a-f]{4,31}")


def experiment_name(policy: str) -> str:
    return f"{_EXPERIMENT_PREFIX}{policy}"


def review_folder(run_id: str) -> Path:
    return home() / "reviews" / run_id


def unlogged_run_ids() -> list[str]:
    """Reviews that reached a result which MLflow does not have yet."""
    return sorted(path.parent.name for path in (home() / "reviews").glob(f"*/{RECORD_FILE}"))


def log_review(run_id: str) -> Record:
    """Copy a review from its folder to its run. It is safe to do again after any failure."""
    folder = review_folder(run_id)
    # `cspi runs --sync` may find a review that is just logging itself.
    lock = folder.with_suffix(".lock")
    with FileLock(lock):
        record = _move_to_mlflow(run_id) if (folder / RECORD_FILE).exists() else load_record(run_id)
    with suppress(OSError):
        lock.unlink()  # Whoever takes it from now on finds nothing left to do.
    return record


def _move_to_mlflow(run_id: str) -> Record:
    folder, client = review_folder(run_id), mlflow_client()
    record = parse_record((folder / RECORD_FILE).read_text(encoding="utf-8"))
    client.log_artifacts(run_id, str(folder))
    client.log_inputs(run_id, [_dataset(record)])
    client.log_batch(run_id, params=fields.params(record.settings), tags=fields.tags(record))
    client.log_batch(run_id, metrics=fields.metrics(record))
    client.set_terminated(run_id, "FINISHED" if record.decision else "FAILED")
    (folder / RECORD_FILE).unlink()
    for path in folder.iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        elif path.name not in _KEPT_LOCALLY:
            path.unlink()
    return record


@asking_mlflow("give the reviews")
def review_runs(policy: str | None = None) -> list[Run]:
    """The MLflow runs of one policy's reviews, or of all, newest first."""
    if policy is None:
        return _search(_policy_experiments())
    experiment = mlflow_client().get_experiment_by_name(experiment_name(policy))
    return _search([experiment.experiment_id] if experiment else [])


@asking_mlflow("give the reviews")
def full_run_id(given: str) -> str:
    """A review's id, from four or more of its first characters. Other text is left as it is."""
    given = given.strip().lower()
    if not _ID_PREFIX.fullmatch(given):
        return given
    runs = _search(_policy_experiments(), f"attributes.run_id LIKE '{given}%'")
    if len(runs) > 1:
        named = listing([run.info.run_id for run in runs])
        raise InputError(f"{len(runs)} reviews start with {given}: {named}. Give more of the id.")
    return str(runs[0].info.run_id) if runs else given


def load_record(run_id: str) -> Record:
    """The record of a review in MLflow. It does not say whether the run finished.

    `run_id` may be the start of an id; the record has the whole.
    """
    return parse_record(_stored_text(run_id, RECORD_FILE))


def load_report(run_id: str) -> str:
    """The page that was stored with a review."""
    return _stored_text(run_id, REPORT_FILE)


@asking_mlflow("give the reviews")
def _stored_text(run_id: str, name: str) -> str:
    client, run_id = mlflow_client(), full_run_id(run_id)
    try:
        client.get_run(run_id)
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            raise
        raise InputError(f"There is no run {run_id!r}. `cspi runs` lists the reviews.") from None
    if not {RECORD_FILE, name} <= {artifact.path for artifact in client.list_artifacts(run_id)}:
        if run_id in unlogged_run_ids():
            raise InputError(f"The review {run_id} is not in MLflow yet. Run `cspi runs --sync`.")
        raise InputError(f"The run {run_id} is not a review, or ended before it had a result.")
    with tempfile.TemporaryDirectory() as folder:
        return Path(client.download_artifacts(run_id, name, folder)).read_text(encoding="utf-8")


def _policy_experiments() -> list[str]:
    search = partial(
        mlflow_client().search_experiments, filter_string=f"name LIKE '{_EXPERIMENT_PREFIX}%'"
    )
    return [experiment.experiment_id for experiment in _all_pages(search)]


def _search(experiments: list[str], *conditions: str) -> list[Run]:
    search = partial(
        mlflow_client().search_runs,
        experiments,
        " AND ".join(["tags.`cspi.kind` = 'review'", *conditions]),
        order_by=["attributes.start_time DESC"],
    )
    return _all_pages(search) if experiments else []


def _all_pages(search: Callable[..., Any]) -> list[Any]:
    page = search()
    items = list(page)
    while page.token:
        items += (page := search(page_token=page.token))
    return items


def _dataset(record: Record) -> DatasetInput:
    """The data as an MLflow input, with our digest: MLflow's own reads only the first rows."""
    data = record.data
    source = json.dumps({"uri": data.description})
    name = Path(data.description).name[:200] or "data"
    return DatasetInput(Dataset(name, data.sha256[:32], "local", source))
