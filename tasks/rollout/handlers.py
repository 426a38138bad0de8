"""What a person can ask of a policy or do to it, whether from a terminal or a page.

A handler takes plain values and returns data. It raises InputError for a bad request, RefusedError
for one that the policy does not allow, and ServerError when MLflow fails.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime

from cspi.errors import InputError
from cspi.tasks.config.checked import Config, checked_policy_name
from cspi.tasks.record.listing import Listed, list_reviews
from cspi.tasks.record.model import Record
from cspi.tasks.rollout.gate import actions, conditions
from cspi.tasks.rollout.gate.conditions import Objection
from cspi.tasks.rollout.gate.submission import Submission, read_submission
from cspi.tasks.rollout.journal.events import Event
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.journal.store import Journal, all_policies
from cspi.tasks.rollout.serving.monitoring import Sighting, latest_sighting
from cspi.tasks.rollout.serving.plans import live_plan
from cspi.tasks.rollout.serving.registry import Registry, open_policy
from cspi.tasks.runtime import ServerError
from cspi.tasks.runtime.failures import describe_failure

# Of the gate's conditions, these are met in time, and doubts are for an approver to weigh.
_NO_BAR_TO_APPROVAL = {"approval", "one ramp", "halt", "doubts"}


@dataclass(frozen=True)
class Standing:
    """Where a policy stands. `state` has its ramp, halt, budgets and history."""

    state: State
    aliases: Mapping[str, int]
    drift: Sighting | None


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What came of an action.

    Attributes:
        event: None if its work was done already, which `unchanged` then says.
        needs_restart: A running server of the MLflow model now gives what the policy does not.
        objections: For an approval, what the gate still has against the review.
        registry_fault: The journal has the event, and the registered model may not follow it.
    """

    standing: Standing
    event: Event | None
    unchanged: str = ""
    needs_restart: bool = False
    objections: tuple[Objection, ...] = ()
    registry_fault: str | None = None


@dataclass(frozen=True, kw_only=True)
class Candidacy:
    """A review before the gate. `approvers` are those who count, of the `needed`."""

    record: Record
    approvers: tuple[str, ...]
    needed: int
    objections: tuple[Objection, ...]
    in_service: bool


def overview() -> list[Standing]:
    """Every policy, by name."""
    return [_standing(Journal(policy)) for policy in all_policies()]


def standing(policy: str) -> Standing:
    """One policy, read without any write."""
    journal = Journal(checked_policy_name(policy))
    _require_history(journal)
    return _standing(journal)


def status(policy: str) -> Outcome:
    """One policy, after bringing its registered model in line with its journal."""
    return act(policy, _require_history)


def reviews(policy: str) -> list[Listed]:
    """A policy's reviews, newest first."""
    return list_reviews(checked_policy_name(policy))


def candidacy(run: str) -> Candidacy:
    """What an approver needs to know of one review."""
    submission = read_submission(run)
    return _candidacy(submission, Journal(submission.policy).state)


def waiting(state: State) -> Iterator[Candidacy]:
    """A policy's adoptions that lack approvals, newest first.

    Left out are those that were rejected or started, and those that no approval would get through
    the gate.
    """
    for review in list_reviews(state.policy):
        # What the list shows spares reading most records.
        outdated = state.production is not None and review.baseline != state.production.cutoff
        if review.decision != "adopt" or review.weaknesses or outdated:
            continue
        submission = read_submission(review.run_id)
        if any(map(submission.is_review_of, state.standing_releases)):
            continue
        found = _candidacy(submission, state)
        broken = {objection.condition for objection in found.objections}
        if "approval" in broken and broken <= _NO_BAR_TO_APPROVAL:
            yield found


def approve(run: str, signature: Signature) -> Outcome:
    submission = read_submission(run)
    outcome = act(
        submission.policy,
        lambda journal: actions.approve(journal, submission, signature),
        "This name has approved the review already.",
    )
    state = outcome.standing.state
    if _in_service(submission.run_id, state):
        return outcome
    return replace(outcome, objections=tuple(conditions.objections(submission, state)))


def reject(run: str, signature: Signature) -> Outcome:
    submission = read_submission(run)
    return act(
        submission.policy,
        lambda journal: actions.reject(journal, submission, signature),
        "This name has rejected the review already.",
    )


def halt(policy: str, signature: Signature, to: str = "none", arm: str | None = None) -> Outcome:
    """Treat no one, or with `to="all"` everyone. It is recorded before the registry is asked."""
    journal = Journal(checked_policy_name(policy))
    event = actions.halt(journal, signature, to, arm)
    return _follow(journal, event, "The policy is halted already.")


def resume(policy: str, signature: Signature) -> Outcome:
    def action(journal: Journal) -> Event | None:
        _require_history(journal)
        return actions.resume(journal, signature)

    return act(policy, action, "The policy is not halted.")


def roll_back(policy: str, signature: Signature, run: str | None = None) -> Outcome:
    """End the ramp, or withdraw production's rule. `run` names the review that is meant."""
    return act(
        policy,
        lambda journal: actions.roll_back(journal, signature, run),
        "Nothing changed: a rollback came within the hour. To go further back, give --run.",
    )


def promote(policy: str, signature: Signature, asked: datetime | None = None) -> Outcome:
    return act(
        policy,
        lambda journal: actions.promote(journal, signature, asked),
        "The promotion is done: an earlier command recorded it, and the aliases follow it.",
    )


def configure(config: Config, signature: Signature) -> Outcome:
    return act(
        config.policy,
        lambda journal: actions.configure(journal, config, signature),
        "These rules and metrics are in force already.",
    )


def renew(config: Config, signature: Signature) -> Outcome:
    return act(
        config.policy,
        lambda journal: actions.renew(journal, config, signature),
        "The budget is whole already.",
    )


def act(policy: str, action: Callable[[Journal], Event | None], unchanged: str = "") -> Outcome:
    """Do something to a policy's journal, and bring the registry in line."""
    with open_policy(checked_policy_name(policy), align=False) as journal:
        event = action(journal)
    return _follow(journal, event, unchanged)


def _follow(journal: Journal, event: Event | None, unchanged: str) -> Outcome:
    """No fault of the registry may hide what the journal now says."""
    try:
        (before, aliases), fault = Registry(journal).align(), None
    except (InputError, ServerError) as error:
        before, aliases, fault = {}, {}, describe_failure(error)
    moved = "live" in before and before["live"] != aliases.get("live")
    return Outcome(
        standing=Standing(journal.state, aliases, latest_sighting(journal)),
        event=event,
        unchanged="" if event else unchanged,
        needs_restart=moved or _changed_the_plan(event, journal.state),
        registry_fault=fault,
    )


def _changed_the_plan(event: Event | None, state: State) -> bool:
    if event is None:
        return False
    before = state.before(event)
    return before.production is not None and live_plan(before) != live_plan(state)


def _standing(journal: Journal) -> Standing:
    aliases: Mapping[str, int] = {}
    with suppress(ServerError):  # The journal decides, so it is shown without the registry too.
        aliases = Registry(journal).aliases()
    return Standing(journal.state, aliases, latest_sighting(journal))


def _require_history(journal: Journal) -> None:
    if not journal.state.history:
        raise InputError(f"Nothing is recorded of a policy {journal.policy!r}. See `cspi runs`.")


def _in_service(run_id: str, state: State) -> bool:
    return any(release.run_id == run_id for release in state.standing_releases)


def _candidacy(submission: Submission, state: State) -> Candidacy:
    found = conditions.objections(submission, state)
    if submission.record is None:
        raise InputError(found[0].reason)
    names, needed = conditions.approvals(submission, state)
    return Candidacy(
        record=submission.record,
        approvers=tuple(names),
        needed=needed,
        objections=tuple(found),
        in_service=_in_service(submission.run_id, state),
    )
