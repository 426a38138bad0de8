"""The steps of a review, as Prefect tasks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mlflow.exceptions import MlflowException

from cspi.errors import InputError
from cspi.planning import outlook
from cspi.results import Decision
from cspi.settings import LEAN_ROWS
from cspi.tasks.config.checked import Config
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.partitioned.validation import DataValidation
from cspi.tasks.record import artifacts
from cspi.tasks.record.model import Record
from cspi.tasks.record.run import Run
from cspi.tasks.record.store import experiment_name
from cspi.tasks.review.backends import Backend, Fitted
from cspi.tasks.review.finishing import Review, log_with_retries, save_record
from cspi.tasks.review.looks import settled_look
from cspi.tasks.rollout.gate import budget
from cspi.tasks.rollout.gate.baseline import against_production
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime import mlflow_client
from cspi.tasks.runtime.progress import log
from cspi.tasks.runtime.step import step
from cspi.tasks.runtime.tracking import first_artifact

_MISTYPED = ("unclear_arms", "other_arms_named", "refused")  # Codes of findings.


def settle(config: Config, scheduled: bool = False) -> Config:
    """Fill in all that the config leaves to the policy's journal."""
    return _look_up(config, scheduled) if scheduled or config.follows_production else config


def has_reviews(policy: str) -> bool:
    """Whether MLflow has the policy's experiment. If it cannot say, opening a run will say why."""
    with suppress(MlflowException):
        return mlflow_client().get_experiment_by_name(experiment_name(policy)) is not None
    return True


@step("look up production", retried=True)
def _look_up(config: Config, scheduled: bool) -> Config:
    state = Journal(config.policy).state
    return (budget.as_scheduled if scheduled else against_production)(config, state)


@step("load", retried=True)
def load(backend: Backend, config: Config) -> Any:
    log.info("Reading %s", config.source.description)
    return backend.load()


@step("validate")
def validate(
    backend: Backend, data: Any, run: Callable[[], Run] | None = None
) -> tuple[DataValidation, Any]:
    """Check the rows, and raise InputError if they cannot be trusted.

    `run` opens the run that records why. A mistyped label or setting does not open one.
    """
    log.info("Validating the rows")
    checked, valid = backend.validate(data)
    stops = [finding for finding in checked.findings if finding.status == "stop"]
    error = InputError(*(finding.message for finding in stops), *checked.doubts)
    if run and not any(finding.code in _MISTYPED for finding in stops):
        for name in ("suite", "result"):
            artifacts.write_json(
                run().folder / "validation" / f"{name}.json", getattr(checked, name)
            )
        with first_artifact(run().lineage.run_id) as client:
            client.log_artifacts(run().lineage.run_id, str(run().folder))
        if partitions := getattr(data, "partitions", None):
            mlflow_client().set_tag(run().lineage.run_id, "cspi.partitions", len(partitions))
        if stops:
            report = save_record(run(), _record_of(run(), checked))
            log_with_retries(run())
            error.add_note(
                f"Nothing was fitted. MLflow run {run().lineage.run_id} records why: {report}"
            )
    if stops:
        raise error
    return checked, valid


def settle_look(checked: DataValidation) -> DataValidation:
    if not (checked.config.options.lean or checked.summary.rows_used >= LEAN_ROWS):
        return checked
    state = Journal(checked.config.policy).state
    return replace(checked, config=settled_look(checked.config, checked, state))


@step("split")
def split(backend: Backend, valid: Any) -> Any:
    return backend.split(valid)


@step("spend budget", retried=True)
def spend_budget(run: Run, checked: DataValidation, scheduled: bool) -> Record:
    """Charge the look before any outcome is tested, so that a crash cannot give a free one."""
    config, state = checked.config, Journal(checked.config.policy).state
    if not scheduled:
        price = budget.price(config, state, checked.rows_sha256)
        if price.gamma and (price.overspends or price.stops_schedule):
            log.warning(
                "Warning: %s To try settings for free, use a dry run.", " ".join(price.sentences)
            )
    spending, advice = budget.spend(config, checked.rows_sha256, run.lineage.run_id, scheduled)
    return replace(
        _record_of(run, checked),
        budget=spending,
        rules=config.rules,
        policy_rules=state.rules or config.rules or RolloutRules(),
        advice=advice,
    )


@step("fit nuisances")
def fit_nuisances(backend: Backend, valid: Any, sides: Any) -> Fitted:
    log.info("Fitting the nuisance models")
    return backend.fit(valid, sides)


@step("record")
def record(run: Run, so_far: Record, fitted: Fitted, decision: Decision) -> Review:
    log.info("Recording the review")
    for name, content in fitted.files.items():
        artifacts.write_file(run.folder / name, content)
    artifacts.write_estimates(run.folder / "estimates", fitted.estimates)
    artifacts.write_test(run.folder / "test", decision)
    artifacts.write_learnt_scores(run.folder / "models", decision)
    advice = so_far.advice
    if not decision.adopted and not fitted.estimates.overall.question.is_plain:
        advice = (outlook.CANNOT_FORECAST, *advice)
    elif not decision.adopted:
        settling = outlook.rows_to_settle(fitted.estimates, so_far.data.rows_used)
        advice = (outlook.advice(settling), *advice)
    whole = replace(so_far, decision=decision, quality=fitted.quality, advice=advice)
    report = save_record(run, whole)
    log_with_retries(run)
    return Review(decision, whole, report)


def _record_of(run: Run, checked: DataValidation) -> Record:
    return Record(
        policy=checked.config.policy,
        lineage=run.lineage,
        settings=dict(checked.config),
        data=checked.summary,
        findings=checked.findings,
    )
