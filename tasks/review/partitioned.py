"""The steps of a review on a cluster. They run here and hand the heavy work to the workers."""

from dataclasses import replace
from pathlib import Path

from cspi.tasks.config.checked import Config, anchored
from cspi.tasks.partitioned import estimation
from cspi.tasks.partitioned.checked import Checked
from cspi.tasks.partitioned.dataset import Dataset, open_dataset
from cspi.tasks.partitioned.estimation import Seated
from cspi.tasks.partitioned.validation import Valid, check_partitions
from cspi.tasks.partitioned.workers import Workers
from cspi.tasks.record import artifacts
from cspi.tasks.record.model import Record
from cspi.tasks.record.run import Run
from cspi.tasks.review import steps as review
from cspi.tasks.review import whole
from cspi.tasks.runtime import mlflow_client
from cspi.tasks.runtime.progress import log
from cspi.tasks.runtime.step import step

_SPLIT_FORMAT = 1
_SPLIT_RULE = (
    "Each row has the side and folds that a review in memory gives it with the same settings. "
    "Units are taken in the order of these partitions, which name rows counted from 1."
)


@step("load")
def load(workers: Workers, run: Run, config: Config) -> Dataset:
    log.info("Opening %s", config.source.description)
    data = open_dataset(workers, config)
    mlflow_client().set_tag(run.lineage.run_id, "cspi.partitions", len(data.partitions))
    return data


@step("validate")
def validate(workers: Workers, run: Run, data: Dataset) -> tuple[Checked, Record, Valid]:
    """Raises InputError, after recording why, if the rows cannot be trusted."""
    log.info("Validating %s partitions", f"{len(data.partitions):,}")
    checked, valid = check_partitions(workers, data)
    record = _start_record(run, checked)
    if valid is None:
        raise review.refusal(run, record)
    return checked, record, valid


@step("split")
def split_rows(workers: Workers, run: Run, valid: Valid) -> Seated:
    log.info("Splitting %s rows", f"{sum(profile.rows.sum() for profile in valid.profiles):,}")
    seated = estimation.split_partitions(workers, valid)
    partitions = [
        {"file": part.name, "first_row": part.start + 1, "last_row": part.stop}
        | {"rows_by_fold": counts.rows}
        for part, counts in zip(valid.data.partitions, seated.counts, strict=True)
    ]
    content = {"format": _SPLIT_FORMAT, "rule": _SPLIT_RULE, "partitions": partitions}
    artifacts.write_json(run.folder / "split.json", content)
    return seated


@step("fit nuisances")
def fit_nuisances(workers: Workers, run: Run, valid: Valid, seated: Seated) -> review.Fitted:
    log.info("Fitting the nuisance models, and scoring each partition")
    estimated = estimation.estimate(workers, valid, seated)
    artifacts.write_models(run.folder / "models", estimated.nuisances)
    return review.Fitted(estimated.estimates, estimated.quality)


@step("load, validate and fit on a worker")
def prepare(workers: Workers, run: Run, config: Config) -> whole.Prepared:
    log.info("Sending the review of %s to a worker", config.policy)
    # A worker has a working folder and environment variables of its own.
    data = anchored(str(config.source.data), Path.cwd())
    prepared = workers.run(
        whole.prepare, config.changed(data=data, suite=config.suite), run.lineage
    )
    as_written = config.with_columns(prepared.checked.config.columns)
    return replace(prepared, checked=replace(prepared.checked, config=as_written))


@step("receive")
def receive(run: Run, prepared: whole.Prepared) -> tuple[Record, review.Fitted]:
    """Raises InputError, after recording why, if the rows cannot be trusted."""
    record = _start_record(run, prepared.checked)
    if prepared.fitted is None:
        raise review.refusal(run, record)
    for name, content in prepared.files.items():
        (run.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (run.folder / name).write_bytes(content)
    return record, prepared.fitted


def _start_record(run: Run, checked: Checked) -> Record:
    for name in ("suite", "result"):
        artifacts.write_json(run.folder / "validation" / f"{name}.json", getattr(checked, name))
    return Record(
        policy=checked.config.policy,
        lineage=run.lineage,
        settings=dict(checked.config),
        data=checked.summary,
        findings=checked.findings,
    )
