"""The gate: what a review must meet before its rule reaches anyone."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cspi.errors import InputError
from cspi.inference.methods import METHODS
from cspi.policy.cutoffs import cutoff_label
from cspi.results import Decision
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.record.model import RECORD_FILE, Record
from cspi.tasks.rollout.journal.metrics import Metrics
from cspi.tasks.rollout.journal.state import Look, State
from cspi.tasks.runtime import mlflow_client
from cspi.tasks.tables import Source
from cspi.text import fold


@dataclass(frozen=True)
class Submission:
    """A review's run. `status` is MLflow's, or "DELETED"; a run that broke off has no record."""

    run_id: str
    policy: str
    status: str
    record: Record | None


@dataclass(frozen=True)
class Objection:
    condition: str
    reason: str
    overridable: bool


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
    return Submission(run_id, run.data.tags["cspi.policy"], status, record)


def objections(submission: Submission, state: State) -> list[Objection]:
    """List every condition of the gate that the review breaks."""
    record = submission.record
    if record and not record.passed_validation:
        return [Objection("validation", "The review's data failed validation.", False)]
    if record is None or record.decision is None or submission.status != "FINISHED":
        reason = f"The run did not finish, or was deleted: it is {submission.status}. Review again."
        return [Objection("finished", reason, False)]
    case = _Case(record, record.decision, state)
    return [
        Objection(condition, found, overridable)
        for condition, (breach, overridable) in _CONDITIONS.items()
        if (found := breach(case))
    ]


@dataclass(frozen=True)
class _Case:
    record: Record
    decision: Decision
    state: State

    @property
    def look(self) -> Look | None:
        return self.state.looks.get(self.record.budget.look) if self.record.budget else None

    @property
    def rules(self) -> list[RolloutRules]:
        """The policy's, and those of the review's own config file. The stricter counts."""
        return [rules for rules in (self.state.rules, self.record.rules) if rules] or [
            RolloutRules()
        ]


def _adopted(case: _Case) -> str | None:
    return None if case.decision.adopted else "The review's decision is to keep the baseline."


def _guarantee(case: _Case) -> str | None:
    if case.decision.guaranteed:
        return None
    return f"The method {case.decision.method} carries no guarantee."


def _guard(case: _Case) -> str | None:
    method = METHODS[case.decision.method]
    if not (method.guaranteed and method.lacks_guard(case.record.settings["guard"])):
        return None
    return (
        "The bounds were made without the small-sample guard, so on rare or skewed outcomes they "
        "fail far more often than γ."
    )


def _same_score(case: _Case) -> str | None:
    production, rule = case.state.production, case.decision.rule
    if production is None or production.ranks_like(rule):
        return None
    return (
        f"The review treats {rule.ranking}, and production treats {production.ranking}. Another "
        "score or direction needs a policy name of its own."
    )


def _same_baseline(case: _Case) -> str | None:
    production = case.state.production
    if production is None or production.cutoff == case.decision.baseline:
        return None
    return (
        f"The review tested against the cutoff {cutoff_label(case.decision.baseline)}, and "
        f"production has {cutoff_label(production.cutoff)}. Review with --baseline production."
    )


def _same_metrics(case: _Case) -> str | None:
    agreed = case.state.metrics
    departures = list(Metrics.of(case.record.settings).departures(agreed)) if agreed else []
    if not departures:
        return None
    return (
        f"The review does not ask the policy's question: {'; '.join(departures)}. Review with the "
        "policy's settings, or change them with `cspi rollout configure CONFIG --reason TEXT`."
    )


def _new_rows(case: _Case) -> str | None:
    """Object to rows that are known to be old. Without a time column, rows cannot be dated."""
    state, settings = case.state, case.record.settings
    if (promoted := state.fresh_since) is None:
        return None
    since = Source(**{key: settings[key] for key in ("data", "time_column", "since")}).since
    if case.record.data.sha256 in (state.chosen_on.get(old.number) for old in state.releases):
        fault = "The review read the very rows that led to the cutoff in production"
    elif settings["time_column"] is not None and (since is None or since < promoted):
        fault = "The review's time window lets in rows from before the last promotion"
    else:
        return None
    return (
        f"{fault}, so its test has no guarantee. Review only rows logged since then: with a "
        f"time_column, give --since {promoted.isoformat()}."
    )


def _is_a_change(case: _Case) -> str | None:
    """Object to the rule in production, whatever the override.

    Its ramp would move no unit, so no check could end it, and it would bar every other ramp.
    """
    production, decision = case.state.production, case.decision
    if production and decision.adopted and production.key == decision.rule.key:
        return f"The cutoff {cutoff_label(decision.cutoff)} is in production already."
    return None


def _fresh(case: _Case) -> str | None:
    """Object to a stale review, counting from when its rows were first reviewed."""
    first_seen = case.look.event.at if case.look else case.record.lineage.started
    age = (datetime.now(UTC) - first_seen) / timedelta(days=1)
    limit = min(rules.max_age_days for rules in case.rules)
    if age <= limit:
        return None
    return (
        f"The review is stale: its rows were first reviewed {age:.3g} days ago, and the policy "
        f"allows {limit:g}."
    )


def _within_budget(case: _Case) -> str | None:
    if case.look is None:
        return "The policy's journal has no record that this review was charged to its budget."
    if case.look.within_budget:
        return None
    account = case.look.account
    return (
        f"The review is over the error budget: it was look {account.looks} at this baseline, and "
        f"took the spending to {account.spent:.4g} of {account.terms}."
    )


def _approved(case: _Case) -> str | None:
    run_id, needed = case.record.lineage.run_id, max(rules.approvals for rules in case.rules)
    given = len({fold(name) for name in case.state.approvals.get(run_id, ())})
    if given >= needed:
        return None
    return (
        f"The review has {given} of the {needed} approvals that the policy requires. Each approver "
        f"runs `cspi rollout approve {run_id} --by NAME`."
    )


def _not_withdrawn(case: _Case) -> str | None:
    event = case.state.withdrawn.get(case.look.event.key) if case.look else None
    if event is None:
        return None
    return f"This review's cutoff was rolled back on {event.at:%Y-%m-%d}: {event.reason}"


def _no_other_ramp(case: _Case) -> str | None:
    if (ramp := case.state.ramp) is None:
        return None
    return (
        f"The ramp of run {ramp.candidate.run_id} is under way. Promote it or roll it back first."
    )


# Each condition's test, and whether an override may pass it.
_CONDITIONS: dict[str, tuple[Callable[[_Case], str | None], bool]] = {
    "adopted": (_adopted, False),
    "guarantee": (_guarantee, True),
    "guard": (_guard, True),
    "score": (_same_score, False),
    "baseline": (_same_baseline, True),
    "metrics": (_same_metrics, True),
    "new rows": (_new_rows, True),
    "change": (_is_a_change, False),
    "fresh": (_fresh, True),
    "budget": (_within_budget, True),
    "approval": (_approved, True),
    "rolled back": (_not_withdrawn, True),
    "one ramp": (_no_other_ramp, False),
}
