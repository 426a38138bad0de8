"""What every review expects of its typed table."""

# The library does not declare the names that it exports.
# mypy: disable-error-code="attr-defined"

from collections.abc import Iterator, Sequence

import great_expectations.expectations as gxe
from great_expectations.expectations.expectation import Expectation
from great_expectations.expectations.metadata_types import FailureSeverity

from cspi.data.columns import Columns
from cspi.data.requirements import LARGEST
from cspi.expectations.custom import ExpectColumnsToBeFinite, ExpectExperimentToPassCheck
from cspi.health import Finding

_RANGES = {"treatment": (0.0, 1.0), "propensity": (0.0, 1.0), "weight": (0.0, LARGEST)}


def table_expectations(columns: Columns) -> Iterator[Expectation]:
    yield gxe.ExpectTableRowCountToBeBetween(min_value=1)
    yield gxe.ExpectTableColumnsToMatchSet(column_set=columns.needed, exact_match=False)
    for role, name in columns.uses():
        if role == "cluster":
            yield gxe.ExpectColumnValuesToNotBeNull(column=name)
        elif role != "unit_id":
            yield from _numbers_within(name, *_RANGES.get(role, (-LARGEST, LARGEST)))
    if columns.covariates:
        yield ExpectColumnsToBeFinite(column_list=list(columns.covariates))


def _numbers_within(name: str, low: float, high: float) -> Iterator[Expectation]:
    """Blanks pass a range and infinity passes "not null", so both are needed.

    The range is checked by its ends, because a check of each value copies the column.
    """
    yield gxe.ExpectColumnValuesToBeOfType(column=name, type_="float64")
    yield gxe.ExpectColumnValuesToNotBeNull(column=name)
    yield gxe.ExpectColumnMinToBeBetween(column=name, min_value=low)
    yield gxe.ExpectColumnMaxToBeBetween(column=name, max_value=high)


def check_expectations(findings: Sequence[Finding]) -> Iterator[Expectation]:
    """One for each check. A check that can either warn or stop takes the severity it found."""
    for check, status in {finding.check: finding.status for finding in findings}.items():
        severity = FailureSeverity.WARNING if status == "warning" else FailureSeverity.CRITICAL
        yield ExpectExperimentToPassCheck(check=check, severity=severity)
