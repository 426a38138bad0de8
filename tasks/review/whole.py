"""The heavy stages of a review, run whole on one worker.

The worker needs the data and nothing else: no store, no server and no home folder.
"""

import os
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned.checked import Checked
from cspi.tasks.partitioned.workers import patiently
from cspi.tasks.record.model import Lineage
from cspi.tasks.review.in_memory import check_rows, read_rows, summarise
from cspi.tasks.runtime.environment import NO_TELEMETRY

if TYPE_CHECKING:
    from cspi.tasks.review.steps import Fitted


@dataclass(frozen=True, eq=False)
class Prepared:
    """`fitted` is None if validation failed. `files` belong in the review's folder."""

    checked: Checked
    fitted: "Fitted | None" = None
    files: dict[Path, bytes] = field(default_factory=dict)


def prepare(config: Config, lineage: Lineage) -> Prepared:
    os.environ.update(NO_TELEMETRY | dict(os.environ))  # The steps import Prefect and MLflow.
    from cspi.tasks.record.run import Run
    from cspi.tasks.review import steps

    loaded = patiently(lambda: read_rows(config))
    parsed, validation = check_rows(loaded)
    checked = Checked(
        config=loaded.config,
        summary=summarise(loaded.table, parsed),
        rows_sha256=steps.rows_hash(loaded),
        findings=validation.findings,
        suite=validation.suite,
        result=validation.result,
        data_warnings=parsed.origin.warnings,
    )
    if (problem := validation.problem) is None:
        return Prepared(checked)
    with tempfile.TemporaryDirectory() as folder:
        run = Run(lineage, Path(folder))
        fitted = steps.fit_nuisances.fn(run, config, problem, steps.split_rows.fn(run, problem))
        written = (path for path in run.folder.rglob("*") if path.is_file())
        files = {path.relative_to(folder): path.read_bytes() for path in written}
    return Prepared(checked, fitted, files)
