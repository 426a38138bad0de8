"""What a check has to say."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from cspi.errors import InputError
from cspi.health.wording import sentence

Status = Literal["pass", "warning", "doubt", "stop"]


@dataclass(frozen=True)
class Finding:
    """The result of one check.

    Attributes:
        message: For people: what was seen, why it matters and what to do.
        code: For programs: which of the check's results this is. Older records have none.
        numbers: What the message was made from, as strict JSON.
    """

    check: str
    status: Status
    message: str
    code: str = ""
    numbers: Mapping[str, Any] = field(default_factory=dict, hash=False)


def found(check: str, status: Status, code: str, **numbers: Any) -> Finding:
    """A finding, with the sentence that `wording` has for its code."""
    return Finding(check, status, sentence(code, numbers), code, as_json(numbers))


def as_json(numbers: Mapping[str, Any]) -> Any:
    """Dataclasses become dictionaries, and numbers that JSON lacks become text."""
    text = json.dumps(numbers, default=lambda v: v.item() if isinstance(v, np.generic) else vars(v))
    return json.loads(text, parse_constant=str)


def messages(findings: Iterable[Finding], status: Status) -> list[str]:
    return [finding.message for finding in findings if finding.status == status]


def warnings_or_stop(findings: Sequence[Finding]) -> list[str]:
    if stops := messages(findings, "stop"):
        raise InputError(*stops, *messages(findings, "doubt"))  # A doubt may name a stop's cause.
    return messages(findings, "warning")
