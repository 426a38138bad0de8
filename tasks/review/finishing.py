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
from cspi.tasks.runtime.failures import AccessError, ServerError, it_said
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


def finish(run: Run, record: Record) -> Path:
    """Write the last files, log the folder, and return the report's path."""
    report = run.folder / REPORT_FILE
    write_file(report, render_report(record))
    if record.decision:
        write_json(run.folder / DECISION_FILE, summary(record, record.decision, str(report)))
    write_file(run.folder / RECORD_FILE, to_json(record, indent=None))  # Last: the folder is whole.
    name_flow_run(run_name(record))
    _log_with_retries(run)
    return report


def _log_with_retries(run: Run) -> None:
    for delay in (*RETRY_DELAYS, None):
        try:
            log_review(run.lineage.run_id)
            return
        except Exception as error:
            refused = isinstance(error, AccessError)
            if refused or delay is None:
                # Of the same kind, so that a schedule does not retry a refused login either.
                raise (AccessError if refused else ServerError)(
                    "The review is done, but MLflow could not take it. It is saved in "
                    f"{run.folder}. Once MLflow can, run `cspi runs --sync`. {it_said(error)}"
                ) from error
            log.warning("MLflow could not take the review. Trying again in %g s.", delay)
            time.sleep(delay)
