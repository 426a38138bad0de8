"""What a study leaves behind: files in a folder, and one MLflow run."""

import json
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import pandas as pd
from prefect import get_client
from prefect.runtime import flow_run

from cspi.errors import InputError
from cspi.policy.cutoffs import read_cutoffs, stored_cutoff
from cspi.study.example import find_example
from cspi.study.summary import Result
from cspi.study.world import AnyWorld, World
from cspi.tasks.runtime import experiment_id, home, mlflow_client, run_url
from cspi.tasks.runtime.step import step
from cspi.tasks.runtime.tracking import first_artifact
from cspi.tasks.study.settings import StudySettings
from cspi.tasks.tables.writing import write_table

FORMAT = 1
EXPERIMENT = "cspi-study"
_TABLE, _SUMMARY = "results.csv", "study.json"


@dataclass(frozen=True)
class Study:
    """A study's results so far, and where they are kept."""

    settings: StudySettings
    run_id: str
    url: str | None
    folder: Path
    results: Sequence[Result] = ()

    def to_frame(self) -> pd.DataFrame:
        return pd.DataFrame(map(vars, self.results))

    def summary(self) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "settings": _stored(self.settings),
            "results": [asdict(result) for result in self.results],
            "run_id": self.run_id,
            "folder": str(self.folder),
        }


@contextmanager
def open_study(settings: StudySettings) -> Iterator[Study]:
    """Make the folder and the run first, so that a fault in either shows before the long work."""
    folder = None if settings.out is None else _writable(Path(settings.out).expanduser().absolute())
    client, experiment = mlflow_client(), experiment_id(EXPERIMENT)
    tags = {
        "cspi.kind": "study",
        "cspi.format": str(FORMAT),
        "cspi.version": version("cspi"),
        "prefect.flow_run_id": str(flow_run.id),
    }
    run_id = client.create_run(experiment, tags=tags).info.run_id
    try:
        with get_client(sync_client=True) as prefect:
            prefect.update_flow_run(flow_run.id, tags=[*flow_run.tags, f"mlflow-run:{run_id}"])
        folder = folder or _writable(home() / "studies" / run_id)
        study = Study(settings, run_id, run_url(experiment, run_id), folder)
        with first_artifact(run_id):
            client.log_dict(run_id, study.summary(), _SUMMARY)
        yield study
    except BaseException as error:
        with suppress(Exception):  # The error that matters is the one being raised.
            client.set_terminated(run_id, "FAILED" if isinstance(error, Exception) else "KILLED")
        raise


def save_results(study: Study) -> None:
    write_table(study.to_frame(), study.folder / _TABLE)
    (study.folder / _SUMMARY).write_text(json.dumps(study.summary(), allow_nan=False, indent=1))


@step("draw figures")
def draw_figures(study: Study, worlds: Sequence[AnyWorld]) -> list[Path]:
    from cspi.tasks.study import figures  # Workers need no Matplotlib.

    drawn = figures.draw_results(study.to_frame())
    for world in worlds:
        if world.name == "dgp2" and isinstance(world, World):
            example = find_example(world, learner=study.settings.learner, seed=study.settings.seed)
            drawn["figure-1-selection"] = figures.draw_example(example)
    for name, figure in drawn.items():
        figure.savefig(study.folder / f"{name}.png", dpi=110)
    return [study.folder / f"{name}.png" for name in drawn]


@step("record", retried=True)
def log_study(study: Study, figures: Sequence[Path]) -> None:
    from mlflow.entities import Metric, Param

    client, now = mlflow_client(), int(time.time() * 1000)
    params = [Param(key, str(value)) for key, value in _stored(study.settings).items()]
    metrics = [
        Metric(f"{_metric_prefix(result)}/{measure}", getattr(result, measure), now, 0)
        for result in study.results
        for measure in (("harm_rate",) if result.null else ("pass_rate", "gain", "harm_rate"))
    ]
    client.log_batch(study.run_id, metrics=metrics, params=params)
    for path in (study.folder / _TABLE, study.folder / _SUMMARY, *figures):
        client.log_artifact(study.run_id, str(path))
    client.set_terminated(study.run_id)


def _metric_prefix(result: Result) -> str:
    return f"{result.world}/{result.method}{'-guarded' * result.guard}/gamma-{result.gamma}"


def _stored(settings: StudySettings) -> dict[str, Any]:
    cutoffs = [stored_cutoff(cutoff) for cutoff in read_cutoffs(settings.cutoffs) or ()]
    return asdict(settings) | {"worlds": settings.world_names, "cutoffs": cutoffs or None}


def _writable(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
    return folder
