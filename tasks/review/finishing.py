"""Ending a review: first safe on disk, then in MLflow."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cspi.results import Decision
from cspi.tasks.record.artifacts import write_file, write_json
from cspi.tasks.record.codec import to_json
from cspi.tasks.record.model import RECORD_FILE, REPORT_FILE, Record
from cspi.tasks.record.run import Run, name_flow_run
from cspi.tasks.record.standing import run_name
from cspi.tasks.record.store import DECISION_FILE, log_review
from cspi.tasks.record.summary import summary
from cspi.tasks.report.review_page import render_report
from cspi.tasks.runtime import ServerError
from cspi.tasks.runtime.progress import log
from cspi.tasks.runtime.step import RETRY_DELAYS


@dataclass(frozen=True)
class Review:
    """What the review flow returns."""

    decision: Decision
    record: Record
    report: Path

    @property
    def run_id(self) -> str:
        return self.record.lineage.run_id

    def summary(self) -> dict[str, Any]:
        return summary(self.record, self.decision, str(self.report))


def save_record(run: Run, record: Record) -> Path:
    """Write the last files, and return the report's path. `review.json` marks a whole folder."""
    report = run.folder / REPORT_FILE
    write_file(report, render_report(record))
    if record.decision:
        write_json(run.folder / DECISION_FILE, summary(record, record.decision, str(report)))
    write_file(run.folder / RECORD_FILE, to_json(record, indent=None))
    name_flow_run(run_name(record))
    return report


def log_with_retries(run: Run) -> None:
    for delay in (*RETRY_DELAYS, None):
        try:
            log_review(run.lineage.run_id)
            return
        except Exception as error:
            if delay is None:
                raise ServerError(
                    f"The review is done, but MLflow could not take it ({str(error)[:200]}). "
                    f"It is saved in {run.folder}. When MLflow is back, run `cspi runs --sync`."
                ) from error
            log.warning("MLflow could not take the review. Trying again in %g s.", delay)
            time.sleep(delay)
