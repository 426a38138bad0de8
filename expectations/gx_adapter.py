"""All that cspi needs of Great Expectations' internals: running one expectation, and base classes.

The public way to run one needs a data context, which would write a folder of documents, hash every
cell, and replace the context that the user's own code may be holding.
"""

import warnings
from collections.abc import Sequence

import pandas as pd
from great_expectations.core import ExpectationValidationResult
from great_expectations.exceptions.exceptions import GreatExpectationsError
from great_expectations.execution_engine.pandas_execution_engine import PandasExecutionEngine
from great_expectations.expectations.expectation import (
    BatchExpectation,
    ColumnMapExpectation,
    ColumnPairMapExpectation,
    Expectation,
    MulticolumnMapExpectation,
)
from great_expectations.expectations.expectation_configuration import ExpectationConfiguration
from great_expectations.expectations.metadata_types import FailureSeverity
from great_expectations.expectations.registry import list_registered_expectation_implementations
from great_expectations.validator.validator import Validator

from cspi.health import Finding

__all__ = [
    "ROW_BY_ROW",
    "BatchExpectation",
    "Expectation",
    "ExpectationConfiguration",
    "FailureSeverity",
    "GreatExpectationsError",
    "error_of",
    "list_registered_expectation_implementations",
    "run",
]

ROW_BY_ROW = (ColumnMapExpectation, ColumnPairMapExpectation, MulticolumnMapExpectation)
_EXAMPLES = {"result_format": "SUMMARY", "partial_unexpected_count": 5}


def run(
    expectation: Expectation, frame: pd.DataFrame, findings: Sequence[Finding] = ()
) -> ExpectationValidationResult:
    """Run an expectation. Offending rows come by position, and an error as a failed result."""
    engine = PandasExecutionEngine()
    engine.load_batch_data("rows", frame.reset_index(drop=True))
    validator = Validator(engine)
    validator.metrics_calculator.show_progress_bars = False
    configuration = expectation.configuration
    # A suite's own format could ask for every offending row, or for none.
    configuration.kwargs.pop("result_format", None)
    with warnings.catch_warnings(action="ignore"):
        (result,) = validator.graph_validate(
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
