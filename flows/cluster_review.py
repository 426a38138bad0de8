"""The policy review on a Dask cluster. Workers read and fit; this process decides and records."""

from collections.abc import Mapping
from typing import Any

from prefect import flow

from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned.checked import Checked
from cspi.tasks.partitioned.connection import connect
from cspi.tasks.partitioned.partitions import is_parquet
from cspi.tasks.record.model import Record
from cspi.tasks.record.run import Run, open_run
from cspi.tasks.review import partitioned as remote
from cspi.tasks.review import steps
from cspi.tasks.review.finishing import Review


def review_on_cluster(config: Config, scheduler: str, *, scheduled: bool = False) -> Review:
    """Parquet data is shared between the workers, and any other goes whole to one of them."""
    chosen = partitioned_review if is_parquet(config.source) else review_on_worker
    return chosen(config, scheduler, scheduled=scheduled)


@flow(name="cspi-partitioned-review", validate_parameters=False, persist_result=False)
def partitioned_review(
    settings: Mapping[str, Any], scheduler: str, *, scheduled: bool = False
) -> Review:
    """Review Parquet data that no one process need hold. Otherwise it is like `review`."""
    config = steps.settle(Config(settings), scheduled)
    with connect(scheduler) as workers, open_run(config) as run:
        data = remote.load(workers, run, config)
        checked, record, valid = remote.validate(workers, run, data)
        seated = remote.split_rows(workers, run, valid)  # It may refuse, and reads no outcome.
        record = steps.spend_budget(checked.config, checked.rows_sha256, record, scheduled)
        fitted = remote.fit_nuisances(workers, run, valid, seated)
        return _decide(run, checked, record, fitted)


@flow(name="cspi-review-on-worker", validate_parameters=False, persist_result=False)
def review_on_worker(
    settings: Mapping[str, Any], scheduler: str, *, scheduled: bool = False
) -> Review:
    """Review data of any kind that one worker can hold. Otherwise it is like `review`."""
    config = steps.settle(Config(settings), scheduled)
    with connect(scheduler) as workers, open_run(config) as run:
        prepared = remote.prepare(workers, run, config)
        record, fitted = remote.receive(run, prepared)
        checked = prepared.checked
        record = steps.spend_budget(checked.config, checked.rows_sha256, record, scheduled)
        return _decide(run, checked, record, fitted)


def _decide(run: Run, checked: Checked, record: Record, fitted: steps.Fitted) -> Review:
    estimates, question = fitted.estimates, fitted.estimates.overall.question
    selection = steps.select_cutoffs(question, estimates.forecast)
    test = steps.safety_test(question, estimates.testing, selection)
    decision = steps.final_choice(question, estimates, selection, test, checked.warnings)
    return steps.record(run, record, fitted, decision)
