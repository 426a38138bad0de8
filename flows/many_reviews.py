"""Several policies' reviews at once. Each is a review of its own, and fails on its own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from prefect.task_runners import ThreadPoolTaskRunner

from cspi.flows.review import review
from cspi.tasks.review.finishing import Review
from cspi.tasks.runtime.step import flow, step

_REVIEWS_AT_ONCE = 32


@dataclass(frozen=True)
class Failure:
    """A review's error, wrapped: Prefect fails a flow that returns a bare exception."""

    error: Exception


@flow(name="cspi-many-reviews", task_runner=ThreadPoolTaskRunner(_REVIEWS_AT_ONCE))
def many_reviews(
    policies: Sequence[Mapping[str, Any]], scheduler: str | None = None
) -> list[Review | Failure]:
    """Review each policy on a worker or, without a scheduler, one after another in this process."""
    if scheduler is None:
        return [_attempt(settings, None) for settings in policies]
    attempts = [_attempt.submit(settings, scheduler) for settings in policies]
    return [attempt.result() for attempt in attempts]


@step("review a policy")
def _attempt(settings: Mapping[str, Any], scheduler: str | None) -> Review | Failure:
    try:
        return review(settings, scheduler=scheduler, whole=True)
    except Exception as error:
        return Failure(error)
