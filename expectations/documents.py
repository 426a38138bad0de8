"""The suite and its result as strict JSON, in Great Expectations' own layout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from great_expectations import ExpectationSuite, __version__
from great_expectations.core import ExpectationValidationResult
from great_expectations.expectations.expectation import Expectation

from cspi.expectations.running import error_of
from cspi.expectations.wording import rows_of

_SUITE_NAME = "cspi review"
_MOST_ITEMS = 50
_LONGEST_TEXT = 2_000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """An expectation, its result, and the row numbers of the table that it was run on."""

    expectation: Expectation
    result: ExpectationValidationResult
    row_numbers: pd.Index


def suite_document(outcomes: Sequence[Evaluation]) -> dict[str, Any]:
    suite = ExpectationSuite(_SUITE_NAME, [outcome.expectation for outcome in outcomes])
    document: dict[str, Any] = _strict(suite.to_json_dict(), most_items=None)
    return document


def result_document(outcomes: Sequence[Evaluation]) -> dict[str, Any]:
    """As in Great Expectations, a failure of any severity makes `success` false."""
    met = sum(bool(outcome.result.success) for outcome in outcomes)
    return {
        "success": met == len(outcomes),
        "suite_name": _SUITE_NAME,
        "results": [_result_entry(outcome) for outcome in outcomes],
        "statistics": {
            "evaluated_expectations": len(outcomes),
            "successful_expectations": met,
            "unsuccessful_expectations": len(outcomes) - met,
            "success_percent": 100 * met / len(outcomes),
        },
        "meta": {"great_expectations_version": __version__},
    }


def _result_entry(outcome: Evaluation) -> Any:
    seen, error = dict(outcome.result.result), error_of(outcome.result)
    if "partial_unexpected_index_list" in seen:
        seen["partial_unexpected_index_list"] = rows_of(outcome.result, outcome.row_numbers)
    entry = {
        "success": bool(outcome.result.success),
        "expectation_config": outcome.expectation.configuration.to_json_dict(),
        "result": seen,
        "exception_info": {"raised_exception": error is not None, "exception_message": error},
    }
    return _strict(entry, _MOST_ITEMS)


def _strict(value: Any, most_items: int | None) -> Any:
    """Numbers that JSON lacks become text. With `most_items`, long lists and texts are cut."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict | pd.Series):
        return {str(k): _strict(v, most_items) for k, v in islice(value.items(), most_items)}
    if isinstance(value, list | tuple | set | np.ndarray):
        return [_strict(item, most_items) for item in islice(value, most_items)]
    if value is None or isinstance(value, int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    return str(value)[: _LONGEST_TEXT if most_items else None]
