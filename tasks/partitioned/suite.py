"""The Great Expectations suite, run on each partition and told as one result."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from great_expectations import ExpectationSuite
from great_expectations.core import ExpectationValidationResult
from great_expectations.expectations.expectation import (
    ColumnMapExpectation,
    ColumnPairMapExpectation,
    Expectation,
    MulticolumnMapExpectation,
)

from cspi.errors import InputError
from cspi.expectations.documents import Evaluation
from cspi.expectations.wording import describe

Entry = dict[str, Any]

_ROW_BY_ROW = (
    ColumnMapExpectation,
    ColumnPairMapExpectation,
    MulticolumnMapExpectation,
)
_COMPARE_ROWS = (
    "expect_column_values_to_be_decreasing",
    "expect_column_values_to_be_increasing",
    "expect_column_values_to_be_unique",
    "expect_column_value_z_scores_to_be_less_than",
    "expect_compound_columns_to_be_unique",
)
# How `Origin.locate` and the suite's wording count rows: "2 rows (rows 4 of a.parquet, ...)".
_ROWS = re.compile(r"([\d,]+) rows?( fail)?s? \(rows? ")


def require_row_by_row(suite: ExpectationSuite) -> None:
    """Only such an expectation holds for the whole exactly when it holds in every partition."""
    if problems := [
        f"Your suite expects {describe(expectation)}, which no partition can check alone. A "
        'partitioned review takes expectations of single rows, without "mostly".'
        for expectation in suite.expectations
        if not _is_row_by_row(expectation)
    ]:
        raise InputError(*problems)


def _is_row_by_row(expectation: Expectation) -> bool:
    kind = expectation.expectation_type
    if kind in _COMPARE_ROWS or getattr(expectation, "mostly", 1) != 1:
        return False
    return isinstance(expectation, _ROW_BY_ROW) or kind == "expect_column_to_exist"


def merged_outcome(expectation: Expectation, entries: Sequence[Entry]) -> Evaluation:
    """`entries` holds the expectation's entry in each partition's result."""
    failures = [entry for entry in entries if not entry["success"]]
    seen: Entry = {"partitions": len(entries), "failed_partitions": len(failures)}
    for count in ("element_count", "unexpected_count"):
        if count in entries[0]["result"]:
            seen[count] = sum(entry["result"].get(count) or 0 for entry in entries)
    if failures:
        seen["first_failure"] = failures[0]["result"]
    error = failures[0]["exception_info"] if failures else None
    result = ExpectationValidationResult(not failures, result=seen, exception_info=error)
    return Evaluation(expectation, result, pd.RangeIndex(0))


def merged_messages(messages: Iterable[str]) -> list[str]:
    """One message for each fault, with its count over all partitions and the first one's rows."""
    faults: dict[str, list[str]] = {}
    for message in messages:
        faults.setdefault(_ROWS.split(message)[0], []).append(message)
    return [_with_total(alike) for alike in faults.values()]


def _with_total(messages: Sequence[str]) -> str:
    counts = [match for match in map(_ROWS.search, messages) if match]
    if len(counts) < 2:
        return messages[0]
    total = sum(int(match[1].replace(",", "")) for match in counts)
    return _ROWS.sub(
        rf"{total:,} rows\2 (among them row{_plural(counts[0])} ", messages[0], count=1
    )


def _plural(count: re.Match[str]) -> str:
    return "" if count[1] == "1" else "s"
