"""The steps of a review, as Prefect tasks."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mlflow.exceptions import MlflowException

from cspi.errors import InputError
from cspi.health import warnings_or_stop
from cspi.planning import outlook
from cspi.results import Decision
from cspi.tasks.config.checked import Config
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.partitioned.validation import PARTITIONS_CHECK, DataValidation
from cspi.tasks.record import artifacts
from cspi.tasks.record.model import Record
from cspi.tasks.record.run import Run
from cspi.tasks.record.store import experiment_name
from cspi.tasks.review.backends import Backend, Fitted
from cspi.tasks.review.finishing import Review, finish
from cspi.tasks.review.looks import is_harmful
from cspi.tasks.rollout.gate import budget
from cspi.tasks.rollout.gate.baseline import against_production
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime import mlflow_client
from cspi.tasks.runtime.progress import log
from cspi.tasks.runtime.step import step
from cspi.tasks.runtime.tracking import first_artifact

_MISTYPED = {"unclear_arms", "other_arms_named", "refused"}  # Codes of findings.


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
    stops = [finding.code for finding in checked.findings if finding.status == "stop"]
    opened = run() if run and _MISTYPED.isdisjoint(stops) else None
    if opened:
        _store_validation(opened, checked)
    try:
        warnings_or_stop(checked.findings)
    except InputError as error:
        if opened:
            report = finish(opened, _record_of(opened, checked))
            run_id = opened.lineage.run_id
            error.add_note(f"Nothing was fitted. MLflow run {run_id} records why: {report}")
        raise
    return checked, valid


def _store_validation(run: Run, checked: DataValidation) -> None:
    run_id = run.lineage.run_id
    artifacts.write_json(run.folder / "validation" / "suite.json", checked.suite)
    artifacts.write_json(run.folder / "validation" / "result.json", checked.result)
    with first_artifact(run_id) as client:
        client.log_artifacts(run_id, str(run.folder))
    for finding in checked.findings:
        if finding.check == PARTITIONS_CHECK and finding.status == "pass":
            client.set_tag(run_id, "cspi.partitions", finding.numbers["partitions"])


@step("split")
def split(backend: Backend, valid: Any) -> Any:
    return backend.split(valid)


@step("spend budget", retried=True)
def spend_budget(run: Run, checked: DataValidation, scheduled: bool) -> Record:
    """Charge the look before any outcome is tested, so that a crash cannot give a free one."""
    config, state = checked.config, Journal(checked.config.policy).state
    if not scheduled and is_harmful(price := budget.price(config, state, checked.rows_sha256)):
        cost = " ".join(price.sentences)
        log.warning("Warning: %s To try settings for free, use a dry run.", cost)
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
    return Review(decision, whole, finish(run, whole))


def _record_of(run: Run, checked: DataValidation) -> Record:
    return Record(
        policy=checked.config.policy,
        lineage=run.lineage,
        settings=dict(checked.config),
        data=checked.summary,
        findings=checked.findings,
        baseline_rule=None if checked.passed else checked.config.asked.baseline_rule,
    )
