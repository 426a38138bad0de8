"""The gate and the ramp's check.

Promoting, rolling back and halting are not flows, so that they work while Prefect is down.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import SecretStr

from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.rollout.gate import actions
from cspi.tasks.rollout.gate.submission import read_submission
from cspi.tasks.rollout.journal.events import Checked, Event
from cspi.tasks.rollout.journal.metrics import Metrics
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.rollout.ramp import checking
from cspi.tasks.rollout.serving.registry import open_policy
from cspi.tasks.runtime.step import flow, step

_read_review = step("read review", retried=True)(read_submission)
_pass_gate = step("gate", retried=True)(actions.start)
_load_log = step("load", retried=True)(checking.open_inquiry)
_compare = step("compare cutoffs")(checking.compare)
_record_verdict = step("record verdict", retried=True)(checking.record_verdict)


@dataclass(frozen=True)
class Check:
    """What the check flow returns. A `repeat` gives the earlier verdict, and changed nothing."""

    event: Checked
    repeat: bool
    warnings: tuple[str, ...] = ()


@flow(name="cspi-rollout-start")
def start(
    run_id: str,
    signature: Signature,
    rules: RolloutRules | None = None,
    metrics: Metrics | None = None,
) -> tuple[str, Event | None]:
    """Begin the ramp of a review's rule, or raise RefusedError with every reason against it.

    Returns the policy, and the event unless this ramp was under way already.
    """
    submission = _read_review(run_id)
    with open_policy(submission.policy) as journal:
        return submission.policy, _pass_gate(journal, submission, signature, rules, metrics)


@flow(name="cspi-rollout-check")
def check(
    policy: str, data: str | SecretStr, settings: Mapping[str, Any], signature: Signature
) -> Check:
    """Advance, hold or roll back. `settings` say how to read `data`, the stage's log.

    Prefect stores a flow's parameters in clear, so a URL with a password must be a SecretStr.
    """
    given = {**settings, "data": data if isinstance(data, str) else data.get_secret_value()}
    with open_policy(policy) as journal:
        inquiry = _load_log(journal.state, given)
        if earlier := checking.earlier_verdict(journal.state, inquiry):
            return Check(earlier, repeat=True)
        comparison = _compare(journal.state, inquiry)
        verdict = _record_verdict(journal, inquiry, comparison, signature)
        return Check(verdict, repeat=False, warnings=comparison.warnings)
