"""The validation of one review."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from great_expectations import ExpectationSuite

from cspi import health
from cspi.data.experiment import Experiment
from cspi.data.parsed import Parsed
from cspi.design.question import Problem
from cspi.errors import InputError
from cspi.expectations.built_in import check_expectations, table_expectations
from cspi.expectations.documents import Evaluation, result_document, suite_document
from cspi.expectations.running import run
from cspi.expectations.user_suite import run_user_suite, unless_idle
from cspi.expectations.wording import describe, what_failed
from cspi.health import Finding


@dataclass(frozen=True, eq=False)
class Validation:
    """What was expected of the data, and what was found.

    Attributes:
        passed: No finding is a stop. There may be warnings.
        problem: The posed question, if the validation passed.
        findings: Every check in plain words, passes included.
        suite: The Great Expectations suite, as strict JSON.
        result: Its validation result, as strict JSON.
    """

    passed: bool
    problem: Problem | None
    findings: tuple[Finding, ...]
    suite: dict[str, Any]
    result: dict[str, Any]


def validate(
    parsed: Parsed,
    pose: Callable[[Experiment], Problem],
    *,
    user_suite: ExpectationSuite | None = None,
    raw: pd.DataFrame | None = None,
) -> Validation:
    """Check the table's values, then the experiment's health. Bad data never raises.

    The user's suite is run on `raw`, the table as it was read and indexed by row number, or
    without one on the typed table.
    """
    frame = parsed.frame
    outcomes = [
        Evaluation(expectation, run(expectation, frame), frame.index)
        for expectation in table_expectations(parsed.columns)
    ]
    findings = _value_findings(parsed, outcomes)
    problem = None
    if _none_stops(findings):
        try:
            problem = pose(parsed.experiment())
        except InputError as error:
            findings += [Finding("settings", "stop", message) for message in error.problems]
        else:
            findings += health.examine(problem)
    outcomes += [
        Evaluation(expectation, run(expectation, frame, findings), frame.index)
        for expectation in check_expectations(findings)
    ]
    if user_suite is not None:
        for outcome, finding in run_user_suite(user_suite, frame if raw is None else raw):
            outcomes.append(outcome)
            findings.append(unless_idle(outcome, finding))
    passed = _none_stops(findings)
    return Validation(
        passed=passed,
        problem=problem if passed else None,
        findings=tuple(findings),
        suite=suite_document(outcomes),
        result=result_document(outcomes),
    )


def _value_findings(parsed: Parsed, outcomes: Sequence[Evaluation]) -> list[Finding]:
    """The parser saw the cells as they were written, so its words are preferred."""
    problems = parsed.problems or [
        f"A review needs {describe(outcome.expectation)}, and "
        f"{what_failed(outcome.result, outcome.row_numbers)}. Correct the data."
        for outcome in outcomes
        if not outcome.result.success
    ]
    if problems:
        return [Finding("values", "stop", message) for message in problems]
    message = f"All {len(parsed.frame):,} rows hold the values that their columns' roles need."
    return [Finding("values", "pass", message)]


def _none_stops(findings: Sequence[Finding]) -> bool:
    return all(finding.status != "stop" for finding in findings)
