"""The gate and the ramp's check.

Promoting and rolling back are not flows, so that they work while Prefect is down.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from prefect import flow
from pydantic import SecretStr

from cspi.tasks.rollout import steps
from cspi.tasks.rollout.checking import earlier_verdict
from cspi.tasks.rollout.events import Checked, Event
from cspi.tasks.rollout.registry import open_policy
from cspi.tasks.rollout.signature import Signature
from cspi.tasks.rollout.tables import Rules


@dataclass(frozen=True)
class Check:
    """What the check flow returns. A `repeat` gives the earlier verdict, and changed nothing."""

    event: Checked
    repeat: bool
    warnings: tuple[str, ...] = ()


@flow(name="cspi-rollout-start", validate_parameters=False, persist_result=False)
def start(
    run_id: str, signature: Signature, rules: Rules | None = None
) -> tuple[str, Event | None]:
    """Begin the ramp of a review's cutoff, or raise RefusedError with every reason against it.

    Returns the policy, and the event unless this ramp was under way already.
    """
    submission = steps.read_review(run_id)
    with open_policy(submission.policy) as journal:
        return submission.policy, steps.pass_gate(journal, submission, signature, rules)


@flow(name="cspi-rollout-check", validate_parameters=False, persist_result=False)
def check(
    policy: str, data: str | SecretStr, settings: Mapping[str, Any], signature: Signature
) -> Check:
    """Advance, hold or roll back. `settings` say how to read `data`, the stage's log.

    Prefect stores a flow's parameters in clear, so a URL with a password must be a SecretStr.
    """
    given = {**settings, "data": data if isinstance(data, str) else data.get_secret_value()}
    with open_policy(policy) as journal:
        inquiry = steps.load_log(journal.state, given)
        if earlier := earlier_verdict(journal.state, inquiry):
            return Check(earlier, repeat=True)
        comparison = steps.compare(journal.state, inquiry)
        verdict = steps.record_verdict(journal, inquiry, comparison, signature)
        return Check(verdict, repeat=False, warnings=comparison.warnings)
