"""The steps of a plan. It decides nothing, so it leaves no record in MLflow."""

from collections.abc import Sequence

from cspi import pipeline
from cspi.design.question import Problem
from cspi.errors import InputError
from cspi.inference.evidence import Estimates
from cspi.planning.outlook import Plan, plan_from
from cspi.tasks.review.in_memory import Loaded, check_rows
from cspi.tasks.runtime.progress import Ticker, log
from cspi.tasks.runtime.step import step


@step("validate")
def validate(loaded: Loaded) -> tuple[Problem, list[str]]:
    """The pilot and its warnings. A pilot that a review would refuse is refused."""
    parsed, validation = check_rows(loaded)
    if validation.problem is None or not validation.passed:
        raise InputError(*(item.message for item in validation.findings if item.status == "stop"))
    for note in (*loaded.table.notes, *parsed.origin.notes):
        log.info("Note: %s", note)
    found = [item.message for item in validation.findings if item.status == "warning"]
    return validation.problem, list(dict.fromkeys([*parsed.origin.warnings, *found]))


@step("fit nuisances")
def estimate(problem: Problem, learner: object) -> Estimates:
    log.info("Fitting the nuisance models")
    split = pipeline.split_rows(problem)
    nuisances = pipeline.fit_nuisances(problem, split, learner, Ticker("models fitted"))
    return pipeline.estimate(problem, nuisances)


@step("rehearse")
def rehearse(
    estimates: Estimates, pilot_rows: int, sizes: Sequence[int] | None, warnings: Sequence[str]
) -> Plan:
    log.info("Rehearsing reviews at other sizes")
    return plan_from(estimates, pilot_rows, sizes, warnings)
