"""A review as the gate reads it from MLflow."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from cspi.errors import InputError
from cspi.policy.rule import Rule
from cspi.tasks.record.model import RECORD_FILE, Record
from cspi.tasks.rollout.journal.events import Rejected, Release
from cspi.tasks.rollout.journal.metrics import Treatment
from cspi.tasks.runtime import mlflow_client
from cspi.text import fold


@dataclass(frozen=True)
class Submission:
    """A review's run.

    Attributes:
        status: MLflow's, or "DELETED".
        record: None if the run broke off.
        keeps: The id and start of each review of the same file or rows, for the same treatment,
            outcome and baseline, that kept the baseline.
        unchecked_doubts: If it has no time column, the doubts of a run of the same look with one.
    """

    run_id: str
    policy: str
    status: str
    record: Record | None
    keeps: tuple[tuple[str, datetime], ...] = ()
    unchecked_doubts: tuple[str, ...] = ()

    @property
    def look(self) -> str | None:
        """The key of its look, which its reruns share."""
        return self.record.budget.look if self.record and self.record.budget else None

    def is_review_of(self, item: Release | Rejected) -> bool:
        """Whether the item is about this review, or about another run of the same look."""
        return item.run_id == self.run_id or (self.look is not None and item.look == self.look)


def read_submission(run_id: str) -> Submission:
    client = mlflow_client()
    from mlflow.exceptions import MlflowException

    from cspi.tasks.record.store import full_run_id, load_record

    run_id = full_run_id(run_id)
    try:
        run = client.get_run(run_id)
    except MlflowException as error:
        if error.error_code not in ("RESOURCE_DOES_NOT_EXIST", "INVALID_PARAMETER_VALUE"):
            raise
        run = None
    if run is None or run.data.tags.get("cspi.kind") != "review":
        raise InputError(f"There is no review {run_id!r}. `cspi runs` lists them.")
    status = "DELETED" if run.info.lifecycle_stage == "deleted" else run.info.status
    # The files of a run that is still open may be half-written.
    has_record = status in ("FINISHED", "FAILED") and any(
        artifact.path == RECORD_FILE for artifact in client.list_artifacts(run_id)
    )
    record = load_record(run_id) if has_record else None
    beside = (_keeps_beside(record), _unchecked_doubts(record)) if record else ((), ())
    return Submission(run_id, run.data.tags["cspi.policy"], status, record, *beside)


def _unchecked_doubts(record: Record) -> tuple[str, ...]:
    """Find the doubts that a time column raised. Leaving it out is free, so it must shed none."""
    from cspi.tasks.record.listing import Listed, list_reviews

    if record.budget is None or record.settings.get("time_column"):
        return ()
    look = record.budget.look

    def was_dated(other: Listed, settings: Mapping[str, str]) -> bool:
        return other.look == look and bool(settings.get("time_column"))

    dated = list_reviews(record.policy, was_dated)
    return dated[0].doubts if dated else ()


def _keeps_beside(record: Record) -> tuple[tuple[str, datetime], ...]:
    from cspi.tasks.record.listing import Listed, list_reviews

    own, decision = record.settings, record.decision
    if decision is None or not decision.adopted:
        return ()

    def disagrees(other: Listed, settings: Mapping[str, str]) -> bool:
        def same(*names: str) -> bool:
            return all(fold(settings.get(n, "")) == fold(str(own.get(n) or "")) for n in names)

        return (
            other.decision == "keep"
            and other.baseline_rule is not None
            and other.baseline_rule.treats_like(decision.baseline_rule)
            and (other.data_sha256 == record.data.sha256 or same("data", "query"))
            and same("outcome")
            and _had_the_score(settings, decision.rule)
            and Treatment.of({**settings, "treated": _listed(settings.get("treated"))}).same_as(
                Treatment.of(own)
            )
        )

    return tuple((keep.run_id, keep.started) for keep in list_reviews(record.policy, disagrees))


def _had_the_score(settings: Mapping[str, str], rule: Rule) -> bool:
    """Whether a review with these settings could have chosen a rule on this rule's score."""
    if rule.learnt:
        return settings.get("learn_score") == "true"
    names = [settings.get("score", ""), *(_listed(settings.get("challengers")) or ())]
    return fold(rule.score) in map(fold, names)


def _listed(param: str | None) -> Any:
    """MLflow holds a list as JSON, and any other text as it is."""
    with suppress(json.JSONDecodeError):
        if isinstance(items := json.loads(param or ""), list):
            return items
    return param
