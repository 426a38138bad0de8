"""What a check has to say."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from cspi.errors import InputError

Status = Literal["pass", "warning", "stop"]


@dataclass(frozen=True)
class Finding:
    """The result of one check. `message` says what was seen, why it matters and what to do."""

    check: str
    status: Status
    message: str


def warnings_or_stop(findings: Sequence[Finding]) -> list[str]:
    if stops := [finding.message for finding in findings if finding.status == "stop"]:
        raise InputError(*stops)
    return [finding.message for finding in findings if finding.status == "warning"]
