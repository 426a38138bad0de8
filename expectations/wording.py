"""The findings about a table's values and the user's suite, in plain words."""

from cspi.data.faults import Fault
from cspi.expectations.evaluation import Evaluation, show
from cspi.expectations.gx_adapter import Expectation
from cspi.health.finding import Finding, Status, as_json
from cspi.text import quote, tidy

_NOT_ABOUT_THE_DATA = ("batch_id", "catch_exceptions", "condition_parser", "result_format")
_LONGEST_SENTENCE = 200


def of_sound_values(rows: int) -> Finding:
    message = f"All {rows:,} rows hold the values that their columns' roles need."
    return Finding("values", "pass", message, "sound_values", {"rows": rows})


def of_fault(fault: Fault) -> Finding:
    return Finding("values", "stop", str(fault), fault.code, as_json(vars(fault)))


def of_unmet(expectation: Expectation, found: Evaluation) -> Finding:
    message = f"A review needs {describe(expectation)}, and {_failure(found)}. Correct the data."
    return Finding("values", "stop", message, "unmet", as_json({"rows": found.failing}))


def of_user_expectation(expectation: Expectation, found: Evaluation) -> Finding:
    status: Status = "stop" if expectation.severity == "critical" else "warning"
    remedy = "Correct the suite" if found.error else "Correct the data or the suite"
    if not found.success:
        code, outcome = "unmet", f"and {_failure(found)}. {remedy}"
    elif found.is_idle:  # The library passes that, as when a condition is mistyped.
        status, code = "warning", "idle"
        outcome = "but no row was checked: none meets its condition and has a value"
    else:
        status, code, outcome = "pass", "met", "and that holds"
    message = f"Your suite expects {describe(expectation)}, {outcome}."
    return Finding("your suite", status, message, code, as_json({"rows": found.failing}))


def describe(expectation: Expectation) -> str:
    """An expectation in words: column values to be between (column "age", min_value 18)."""
    configuration = expectation.configuration
    rule = configuration.type.removeprefix("expect_").replace("_", " ")
    terms = [
        "on some rows" if name == "row_condition" else f"{name} {show(value)}"
        for name, value in configuration.kwargs.items()
        if name not in _NOT_ABOUT_THE_DATA
    ]
    purpose = f", described as {quote(expectation.description)}" if expectation.description else ""
    return f"{rule} ({', '.join(terms)}){purpose}" if terms else f"{rule}{purpose}"


def _failure(found: Evaluation) -> str:
    if found.error:
        return f"that could not be checked: {tidy(found.error)[:_LONGEST_SENTENCE].rstrip('.')}"
    if count := found.failing.count:
        where = ("1 row fails" if count == 1 else f"{count:,} rows fail") + found.failing.places
        return f"{where}, such as {found.failing.example}" if found.failing.example else where
    return f"the data show {found.observed}" if found.observed else "the data do not meet that"
