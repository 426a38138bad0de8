"""Signs that an experiment is broken, found before anything is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from cspi.errors import InputError
from cspi.question import Problem


@dataclass(frozen=True)
class Finding:
    """The result of one check. `message` says what was seen, why it matters and what to do."""

    check: str
    status: Literal["pass", "warning", "stop"]
    message: str


def examine(problem: Problem) -> tuple[Finding, ...]:
    """Run every check that applies."""
    if problem.assignment.no_overlap.all():
        message = "Treatment was decided by the score alone. A randomised holdout is needed."
        return (Finding("overlap", "stop", message),)
    return (Finding("overlap", "pass", "Both arms are present along the score."),)


def warnings_or_stop(findings: Sequence[Finding]) -> list[str]:
    if stops := [finding.message for finding in findings if finding.status == "stop"]:
        raise InputError(*stops)
    return [finding.message for finding in findings if finding.status == "warning"]
