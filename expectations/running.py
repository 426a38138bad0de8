"""Running expectations on a frame.

No data context is made: one would write a folder of documents, hash every cell, and replace the
context that the user's own code may be holding.
"""

import warnings
from collections.abc import Sequence

import pandas as pd
from great_expectations.core import ExpectationValidationResult
from great_expectations.execution_engine.pandas_execution_engine import PandasExecutionEngine
from great_expectations.expectations.expectation import Expectation
from great_expectations.validator.validator import Validator

from cspi.health import Finding

_EXAMPLES = {"result_format": "SUMMARY", "partial_unexpected_count": 5}


class _QuietValidator(Validator):
    def _determine_progress_bars(self) -> bool:
        return False


def run(
    expectation: Expectation, frame: pd.DataFrame, findings: Sequence[Finding] = ()
) -> ExpectationValidationResult:
    """Offending rows are given by position. An error comes back as a failed result."""
    engine = PandasExecutionEngine()
    engine.load_batch_data("rows", frame.reset_index(drop=True))
    configuration = expectation.configuration
    # A suite's own format could ask for every offending row, or for none.
    configuration.kwargs.pop("result_format", None)
    with warnings.catch_warnings(action="ignore"):
        (result,) = _QuietValidator(engine).graph_validate(
            [configuration], {"result_format": dict(_EXAMPLES), "findings": findings}
        )
    return result


def error_of(result: ExpectationValidationResult) -> str | None:
    """Why an expectation could not be run. The library reports this in two shapes."""
    info = result.exception_info or {}
    for report in [info] if "raised_exception" in info else info.values():
        if report["raised_exception"]:
            return str(report["exception_message"])
    return None
