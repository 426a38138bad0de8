"""What can happen to a policy. The journal stores these, so no name here may change."""

import json
import secrets
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime

from cspi.errors import InputError
from cspi.inference.ramp import Reading
from cspi.policy.rule import Rule
from cspi.tasks.config.sections import RolloutRules, Terms
from cspi.tasks.record.codec import decode, encode
from cspi.tasks.rollout.journal.metrics import Metrics
from cspi.tasks.rollout.journal.signature import current_user

FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class Release(Rule):
    """A rule that is, or is to be, in production.

    Attributes:
        unit: The column whose ids are hashed.
        number: Counts the policy's rollouts. The rule that was there before them has 0.
        run_id: The review that adopted it.
        look: The key of that review's look.
    """

    unit: str
    number: int = 0
    run_id: str | None = None
    look: str | None = None

    @property
    def rule(self) -> Rule:
        return Rule(**{item.name: getattr(self, item.name) for item in fields(Rule)})


@dataclass(frozen=True, kw_only=True)
class Event:
    at: datetime = field(default_factory=lambda: datetime.now(UTC))
    by: str = field(default_factory=current_user)
    reason: str = ""
    run_id: str | None = None


@dataclass(frozen=True, kw_only=True)
class Looked(Event):
    """A review was about to test outcomes. `terms` count only if it opens its baseline's budget."""

    key: str
    baseline: float
    gamma: float
    terms: Terms
    scheduled: bool


@dataclass(frozen=True, kw_only=True)
class Budgeted(Event):
    """A baseline was given a whole budget."""

    baseline: float
    terms: Terms


@dataclass(frozen=True, kw_only=True)
class Configured(Event):
    rules: RolloutRules
    production: Release | None = None
    metrics: Metrics | None = None


@dataclass(frozen=True, kw_only=True)
class Approved(Event):
    pass


@dataclass(frozen=True, kw_only=True)
class Started(Event):
    """`overridden` names the gate's rules that the review broke.

    `metrics` and `data_sha256` are the review's.
    """

    candidate: Release
    production: Release
    rules: RolloutRules
    overridden: tuple[str, ...] = ()
    metrics: Metrics | None = None
    data_sha256: str | None = None


@dataclass(frozen=True, kw_only=True)
class Checked(Event):
    """`verdict` is "advance", "hold" or "rollback", and takes effect with this event."""

    verdict: str
    share: float
    rows: int
    data_sha256: str
    readings: tuple[Reading, ...]


@dataclass(frozen=True, kw_only=True)
class Promoted(Event):
    overridden: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class RolledBack(Event):
    pass


KINDS: dict[type[Event], str] = {
    Looked: "look",
    Budgeted: "budget",
    Configured: "configure",
    Approved: "approve",
    Started: "start",
    Checked: "check",
    Promoted: "promote",
    RolledBack: "rollback",
}
_TYPES = {kind: event_type for event_type, kind in KINDS.items()}


def to_text(event: Event) -> str:
    """The token tells this writer's event from an equal one that another wrote."""
    head = {"format": FORMAT, "kind": KINDS[type(event)], "token": secrets.token_hex(8)}
    return json.dumps(head | encode(event), allow_nan=False, ensure_ascii=False)


def from_text(text: str) -> Event:
    stored = json.loads(text)
    if stored["format"] > FORMAT:
        raise InputError(
            f"This policy's journal holds an event of format {stored['format']}, and this cspi "
            f"reads up to format {FORMAT}. Upgrade cspi."
        )
    event: Event = decode(_TYPES[stored["kind"]], stored)
    return event
