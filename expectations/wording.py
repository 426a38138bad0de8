"""An expectation's result in plain words."""

from typing import Any

import pandas as pd
from great_expectations.core import ExpectationValidationResult
from great_expectations.expectations.expectation import Expectation

from cspi.expectations.running import error_of
from cspi.text import listing, quote, tidy

_NOT_ABOUT_THE_DATA = ("batch_id", "catch_exceptions", "condition_parser", "result_format")
_LONGEST_SENTENCE = 200


def describe(expectation: Expectation) -> str:
    """Such as: column values to be between (column "age", min_value 18)."""
    configuration = expectation.configuration
    rule = configuration.type.removeprefix("expect_").replace("_", " ")
    terms = [
        "on some rows" if name == "row_condition" else f"{name} {_show(value)}"
        for name, value in configuration.kwargs.items()
        if name not in _NOT_ABOUT_THE_DATA
    ]
    purpose = f", described as {quote(expectation.description)}" if expectation.description else ""
    return f"{rule} ({', '.join(terms)}){purpose}" if terms else f"{rule}{purpose}"


def what_failed(result: ExpectationValidationResult, row_numbers: pd.Index) -> str:
    """To follow "and"."""
    if error := error_of(result):
        return f"that could not be checked: {tidy(error)[:_LONGEST_SENTENCE].rstrip('.')}"
    seen = result.result
    if count := seen.get("unexpected_count"):
        rows = rows_of(result, row_numbers)
        where = "1 row fails" if count == 1 else f"{count:,} rows fail"
        if rows:
            more = ", ..." if count > len(rows) else ""
            where += f" ({'row' if count == 1 else 'rows'} {', '.join(map(str, rows))}{more})"
        examples = seen.get("partial_unexpected_list")
        return f"{where}, such as {_show(examples[0])}" if examples else where
    if "observed_value" in seen:
        return f"the data show {_show(seen['observed_value'])}"
    return "the data do not meet that"


def rows_of(result: ExpectationValidationResult, row_numbers: pd.Index) -> list[int | str]:
    """The first offending rows, as the user would look for them."""
    rows = row_numbers[result.result.get("partial_unexpected_index_list") or []].tolist()
    return [f"{row[1]} of {row[0]}" if isinstance(row, tuple) else row for row in rows]


def _show(value: Any) -> str:
    if isinstance(value, list | tuple | set):
        return f"[{listing([_show(item) for item in value])}]"
    if value is None or (isinstance(value, float) and value != value):
        return "a blank"
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value) if isinstance(value, int) else quote(value)
