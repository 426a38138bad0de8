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


def span(low: float, high: float) -> str:
    """To follow "is": "7", or "from 3 to 7"."""
    return f"{low:,.6g}" if low == high else f"from {low:,.6g} to {high:,.6g}"


def inline(subject: str) -> str:
    """The start of a sentence, for use inside one."""
    return subject[0].lower() + subject[1:]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
