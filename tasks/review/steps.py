"""The steps of a review. Each calls one stage of the statistics and leaves its files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from cspi import pipeline
from cspi.design.question import Problem, Question
from cspi.design.split import Split
from cspi.errors import InputError
from cspi.estimation.nuisance.quality import Quality, out_of_fold_quality
from cspi.inference.evidence import Estimates, Evidence
from cspi.inference.safety import SafetyTest
from cspi.inference.selection import Selection
from cspi.planning import outlook as planning
from cspi.results import Decision
from cspi.tasks.config.checked import Config
from cspi.tasks.record import artifacts
from cspi.tasks.record.model import Record
from cspi.tasks.record.run import Run
from cspi.tasks.review.finishing import Review, log_with_retries, save_record
from cspi.tasks.review.in_memory import Loaded, check_rows, read_rows, summarise
from cspi.tasks.rollout.gate import budget
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime.progress import Ticker, log
from cspi.tasks.runtime.step import step
from cspi.tasks.tables.digest import content_hash


@dataclass(frozen=True)
class Validated:
    """Rows that are fit to review, and the record so far."""

    problem: Problem
    record: Record
    warnings: tuple[str, ...]


@dataclass(frozen=True)
class Fitted:
    estimates: Estimates
    quality: Mapping[str, tuple[Quality, ...]]


def settle(config: Config, scheduled: bool = False) -> Config:
    """The config with all that it leaves to the policy's journal filled in."""
    return _look_up(config, scheduled) if scheduled or config.follows_production else config


@step("look up production", retried=True)
def _look_up(config: Config, scheduled: bool) -> Config:
    state = Journal(config.policy).state
    return (budget.as_scheduled if scheduled else budget.against_production)(config, state)


@step("load", retried=True)
def load(config: Config) -> Loaded:
    log.info("Reading %s", config.source.description)
    return read_rows(config)


@step("validate")
def validate(run: Run, loaded: Loaded) -> Validated:
    """Raises InputError, after recording why, if the rows cannot be trusted."""
    log.info("Validating %s rows", f"{len(loaded.table.frame):,}")
    parsed, validation = check_rows(loaded)
    artifacts.write_json(run.folder / "validation" / "suite.json", validation.suite)
    artifacts.write_json(run.folder / "validation" / "result.json", validation.result)
    record = Record(
        policy=loaded.config.policy,
        lineage=run.lineage,
        settings=dict(loaded.config),
        data=summarise(loaded.table, parsed),
        findings=validation.findings,
    )
    if validation.problem is None or not validation.passed:
        raise refusal(run, record)
    warnings = [finding.message for finding in record.findings if finding.status == "warning"]
    return Validated(
        validation.problem, record, tuple(dict.fromkeys([*parsed.origin.warnings, *warnings]))
    )


def refusal(run: Run, record: Record) -> InputError:
    """Record a review that validation has stopped, and word the error."""
    report = save_record(run, record)
    log_with_retries(run)
    error = InputError(*(item.message for item in record.findings if item.status == "stop"))
    error.add_note(f"Nothing was fitted. MLflow run {run.lineage.run_id} records why: {report}")
    return error


def rows_hash(loaded: Loaded) -> str:
    """A column that is read only for a time window or a user's suite cannot change the answer."""
    frame, needed = loaded.table.frame, loaded.config.columns.needed
    return loaded.table.sha256 if list(frame) == needed else content_hash(frame[needed])


@step("spend budget", retried=True)
def spend_budget(
    config: Config, data_sha256: str, so_far: Record, scheduled: bool = False
) -> Record:
    """It comes before any outcome is tested, so that a crash cannot give a free look."""
    spending, advice = budget.spend(config, data_sha256, so_far.lineage.run_id, scheduled)
    return replace(so_far, budget=spending, rules=config.rules, advice=(*so_far.advice, *advice))


@step("split")
def split_rows(run: Run, problem: Problem) -> Split:
    split = pipeline.split_rows(problem)
    artifacts.write_membership(run.folder / "split.parquet", problem.experiment.origin, split)
    return split


@step("fit nuisances")
def fit_nuisances(run: Run, config: Config, problem: Problem, split: Split) -> Fitted:
    log.info("Fitting the nuisance models")
    nuisances = pipeline.fit_nuisances(problem, split, config.learner, Ticker("models fitted"))
    estimates = pipeline.estimate(problem, nuisances)
    artifacts.write_models(run.folder / "models", nuisances)
    quality = {
        str(side): tuple(out_of_fold_quality(nuisance, problem.experiment.weight))
        for side, nuisance in nuisances.items()
        if nuisance.fits
    }
    return Fitted(estimates, quality)


@step("select cutoffs")
def select_cutoffs(question: Question, forecast: Evidence) -> Selection:
    log.info("Selecting and testing cutoffs")
    return pipeline.select_cutoffs(question, forecast)


@step("safety test")
def safety_test(question: Question, testing: Evidence, selection: Selection) -> SafetyTest:
    return pipeline.safety_test(question, testing, selection)


@step("final choice")
def final_choice(
    question: Question,
    estimates: Estimates,
    selection: Selection,
    test: SafetyTest,
    warnings: Sequence[str],
) -> Decision:
    return pipeline.final_choice(question, estimates, selection, test, warnings)


@step("record")
def record(run: Run, so_far: Record, fitted: Fitted, decision: Decision) -> Review:
    log.info("Recording the review")
    artifacts.write_estimates(run.folder / "estimates", fitted.estimates)
    artifacts.write_test(run.folder / "test", decision)
    advice = so_far.advice
    if not decision.adopted:
        settling = planning.rows_to_settle(fitted.estimates, so_far.data.rows_used)
        advice = (planning.advice(settling), *advice)
    whole = replace(so_far, decision=decision, quality=fitted.quality, advice=advice)
    report = save_record(run, whole)
    log_with_retries(run)
    return Review(decision, whole, report)
