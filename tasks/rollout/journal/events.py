"""What can happen to a policy. The journal stores these, so no name here may change."""

import json
import secrets
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from datetime import UTC, datetime

from cspi.errors import InputError
from cspi.inference.ramp import Reading
from cspi.policy.rule import Rule
from cspi.tasks.config.sections import RolloutRules, Terms
from cspi.tasks.record.codec import decode, encode
from cspi.tasks.rollout.journal.metrics import Metrics
from cspi.tasks.rollout.journal.signature import current_user
from cspi.text import Label, quote

FORMAT = 2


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
class OfBudget(Event):
    """An event of one baseline's budget. `rule` names it where its cutoff alone would not."""

    baseline: float
    rule: str | None = None

    @property
    def account(self) -> float | str:
        return self.rule or self.baseline


@dataclass(frozen=True, kw_only=True)
class Looked(OfBudget):
    """A review was about to test outcomes. `terms` count only if it opens its baseline's budget."""

    key: str
    gamma: float
    terms: Terms
    scheduled: bool


@dataclass(frozen=True, kw_only=True)
class Budgeted(OfBudget):
    """A baseline was given a whole budget."""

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
    """`overridden` names the gate's conditions that the review broke.

    `metrics` and `data_sha256` are the review's, and `production` has the review's arms.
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
    doubts: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Promoted(Event):
    overridden: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class RolledBack(Event):
    pass


@dataclass(frozen=True, kw_only=True)
class Rejected(Event):
    """`look` is the key of the review's look, which its reruns share."""

    look: str | None = None


@dataclass(frozen=True, kw_only=True)
class Halted(Event):
    """Until the policy is resumed, it treats those whom `to` names: "none" or "all".

    `arm` is what all get, if there are several.
    """

    to: str = "none"
    arm: Label | None = None

    @property
    def whom(self) -> str:
        arm = "" if self.arm is None else f" (arm {quote(self.arm)})"
        return f"everyone{arm}" if self.to == "all" else "no one"


@dataclass(frozen=True, kw_only=True)
class Resumed(Event):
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
    Rejected: "reject",
    Halted: "halt",
    Resumed: "resume",
}
_TYPES = {kind: event_type for event_type, kind in KINDS.items()}


def to_text(event: Event) -> str:
    """An event as JSON. The token tells this writer's event from another's equal one."""
    head = {"format": _format_of(event), "kind": KINDS[type(event)], "token": secrets.token_hex(8)}
    return json.dumps(head | encode(event), allow_nan=False, ensure_ascii=False)


def _format_of(event: Event) -> int:
    """The oldest format whose readers act rightly on the event. Older ones stop at it."""
    match event:
        case Configured() | Started() if not event.rules.self_approval:
            return 2
        case Configured(production=Release() as rule):
            return 1 if rule.is_plain else 2
        case Started(production=old, candidate=new):
            return 1 if old.is_plain and new.is_plain and old.ranks_like(new) else 2
        case OfBudget(rule=str()) | Rejected() | Halted() | Resumed():
            return 2
    return 1


def to_params(event: Event, longest: int) -> tuple[str, dict[str, str]]:
    """The text for the event's own param, and the parts that it names if the event is too long."""
    if len(text := to_text(event)) <= longest:
        return text, {}
    name, starts = f"part-{secrets.token_hex(8)}", range(0, len(text), longest)
    parts = {f"{name}-{n}": text[start : start + longest] for n, start in enumerate(starts)}
    head = {"format": 2, "kind": KINDS[type(event)], "stored_in": name, "parts": len(parts)}
    return json.dumps(head), parts


def from_text(text: str, params: Mapping[str, str] | None = None) -> Event:
    """Read an event. `params` are the journal's, among which a long event has its parts."""
    stored = json.loads(text)
    if stored["format"] > FORMAT:
        raise InputError(
            f"This policy's journal holds an event of format {stored['format']}, and this cspi "
            f"reads up to format {FORMAT}. Upgrade cspi."
        )
    if params and (name := stored.get("stored_in")):
        return from_text("".join(params[f"{name}-{n}"] for n in range(stored["parts"])))
    event: Event = decode(_TYPES[stored["kind"]], stored)
    return event
