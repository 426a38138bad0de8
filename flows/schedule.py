"""The scheduled review: one share of the error budget, retries, and a message to a webhook."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

from prefect import get_run_logger
from prefect.context import FlowRunContext

from cspi.errors import InputError
from cspi.flows.terminal import say
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_config_file
from cspi.tasks.review.schedule import read_scheduled
from cspi.tasks.review.webhook import notify
from cspi.tasks.runtime import configure
from cspi.tasks.runtime.failures import RefusedError, describe_failure
from cspi.tasks.runtime.progress import log
from cspi.tasks.runtime.step import flow, step

if TYPE_CHECKING:
    from cspi.tasks.review.finishing import Review


@flow(name="cspi-scheduled-review", validate_parameters=True)
def scheduled_review(config: str, scheduler: str | None = None) -> Any:
    """Review the policy in the config file at this path, and return the `Review`.

    Prefect is given the path and not the settings, so it stores no password and no webhook. The
    file is read anew for each run. `scheduler` is the address of a Dask scheduler to review on.
    """
    if _is_deployed():
        configure()
    path = Path(config).expanduser()
    known: dict[str, str] = {}
    try:
        settings = read_scheduled(path)
        known["policy"] = settings.policy
        schedule = settings.required_schedule
        patient = _review.with_options(
            retries=schedule.retries, retry_delay_seconds=schedule.retry_seconds
        )
        result = patient(settings, scheduler)
    except Exception as error:
        event = "budget" if isinstance(error, RefusedError) else "failure"
        reason = describe_failure(error)
        _report("FAILED.", reason)
        _tell(path, event, f"The scheduled review failed. {reason}", known | {"reason": reason})
        raise
    from cspi.tasks.record.run import name_flow_run
    from cspi.tasks.record.standing import run_name, standing

    name_flow_run(run_name(result.record))
    _report(
        f"{standing(result.record)}, run {result.run_id}.",
        " DOUBT: ".join([result.decision.reason, *result.decision.doubts]),
    )
    if result.decision.adopted:
        _tell(path, "adopt", _adoption(result), result.summary())
    return result


def _adoption(review: "Review") -> str:
    from cspi.tasks.record.standing import WEAKNESSES, weaknesses_of

    reason, command = review.decision.reason, f"cspi rollout start {review.run_id}"
    against = [
        *(f"DOUBT: {doubt}" for doubt in review.decision.doubts),
        *(f"But the review {WEAKNESSES[name]}." for name in weaknesses_of(review.record)),
    ]
    if not against:
        return f"{reason} To roll it out: {command}"
    return f"{reason} {' '.join(against)} The gate will refuse `{command}` as it stands."


@step("review")
def _review(config: Config, scheduler: str | None) -> "Review":
    from cspi.flows.review import review

    return review(config, scheduled=True, scheduler=scheduler)


def _is_deployed() -> bool:
    """Whether a worker started this process for this flow, and not for a user's flow around it."""
    context = FlowRunContext.get()
    return bool(context and context.flow_run and context.flow_run.deployment_id)


def _report(outcome: str, reason: str) -> None:
    get_run_logger().info("%s %s", outcome, reason)
    if _is_deployed():  # The schedule or the worker shows what its runs print.
        say(f"{datetime.now(UTC):%Y-%m-%d %H:%M} UTC  {outcome} {reason}")


def _tell(path: Path, event: str, text: str, details: dict[str, Any]) -> None:
    """Notify the webhook. The file is read unchecked, so that a mistake in it can be reported."""
    try:
        settings = read_config_file(path)
    except InputError:
        return
    schedule = settings.get("schedule")
    if not isinstance(schedule, dict) or not isinstance(webhook := schedule.get("webhook"), str):
        return
    details = {"policy": settings.get("policy")} | details
    if fault := notify(webhook, event, f"{details['policy'] or path.name}: {text}", details):
        get_run_logger().warning(fault)
        log.warning("Warning: %s", fault)
