"""Reviews in MLflow. A run is marked finished last, so a finished run is a whole one."""

import json
import shutil
import tempfile
from pathlib import Path

from mlflow.entities import Dataset, DatasetInput
from mlflow.exceptions import MlflowException

from cspi.errors import InputError
from cspi.tasks.record import fields
from cspi.tasks.record.model import RECORD_FILE, REPORT_FILE, Record, parse_record
from cspi.tasks.runtime import home, mlflow_client

DECISION_FILE = "decision.json"

# What stays on this machine once MLflow has everything.
_KEPT_LOCALLY = (REPORT_FILE, DECISION_FILE)


def experiment_name(policy: str) -> str:
    return f"cspi/{policy}"


def review_folder(run_id: str) -> Path:
    return home() / "reviews" / run_id


def unlogged_run_ids() -> list[str]:
    """Reviews that reached a result which MLflow does not have yet."""
    return sorted(path.parent.name for path in (home() / "reviews").glob(f"*/{RECORD_FILE}"))


def log_review(run_id: str) -> Record:
    """Copy a review from its folder to its run. It is safe to do again after any failure."""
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


def load_record(run_id: str) -> Record:
    """The record of a review in MLflow. It does not say whether the run finished."""
    client = mlflow_client()
    try:
        client.get_run(run_id)
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            raise
        raise InputError(f"There is no run {run_id!r}. `cspi runs` lists the reviews.") from None
    if RECORD_FILE not in (artifact.path for artifact in client.list_artifacts(run_id)):
        raise InputError(f"The run {run_id} is not a review, or ended before it had a result.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(client.download_artifacts(run_id, RECORD_FILE, folder))
        return parse_record(path.read_text(encoding="utf-8"))


def _dataset(record: Record) -> DatasetInput:
    """MLflow's own digest reads only the first rows, so it is given the start of ours."""
    data = record.data
    source = json.dumps({"uri": data.description})
    name = Path(data.description).name[:200] or "data"
    return DatasetInput(Dataset(name, data.sha256[:32], "local", source))
