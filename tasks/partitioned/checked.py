"""What validation sends back from the workers."""

from dataclasses import dataclass
from typing import Any

from cspi.health import Finding
from cspi.tasks.config.checked import Config
from cspi.tasks.record.model import DataSummary


@dataclass(frozen=True, eq=False, kw_only=True)
class Checked:
    """A validation without its rows.

    Attributes:
        config: Names the columns as the data spells them.
        rows_sha256: The hash of the columns that bear on the answer, for the error budget.
        suite: The Great Expectations suite, as strict JSON; `result` is its result.
    """

    config: Config
    summary: DataSummary
    rows_sha256: str
    findings: tuple[Finding, ...]
    suite: dict[str, Any]
    result: dict[str, Any]
    data_warnings: tuple[str, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        found = (finding.message for finding in self.findings if finding.status == "warning")
        return tuple(dict.fromkeys([*self.data_warnings, *found]))
