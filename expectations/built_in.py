"""What every review expects of its typed table."""

# The library does not declare the names that it exports.
# mypy: disable-error-code="attr-defined"

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import great_expectations.expectations as gxe

from cspi.data import faults
from cspi.data.columns import MAX_TREATED_ARMS, Columns
from cspi.data.faults import LARGEST
from cspi.expectations.gx_adapter import BatchExpectation, Expectation, FailureSeverity
from cspi.health import Finding

_RANGES = {"treatment": (0.0, MAX_TREATED_ARMS), "propensity": (0.0, 1.0), "weight": (0.0, LARGEST)}


class ExpectExperimentToPassCheck(BatchExpectation):
    """Expect one of cspi's checks to find nothing wrong.

    The checks share their work, so they are run together first. Their findings arrive in the
    runtime configuration, and a check without a finding there has not passed.
    """

    check: str

    success_keys: ClassVar[tuple[str, ...]] = ("check",)

    def _validate(
        self,
        metrics: dict[str, Any],
        runtime_configuration: dict[str, Any] | None = None,
        execution_engine: Any = None,
    ) -> dict[str, Any]:
        given = (runtime_configuration or {}).get("findings", ())
        findings = [finding for finding in given if finding.check == self.check]
        return {
            "success": {finding.status for finding in findings} == {"pass"},
            "result": {"observed_value": [finding.message for finding in findings]},
        }


class ExpectColumnsToBeFinite(BatchExpectation):
    """Expect no infinite or absurdly large number in any of the columns. Blanks are allowed.

    One expectation serves all covariates, of which there may be thousands.
    """

    column_list: list[str]

    success_keys: ClassVar[tuple[str, ...]] = ("column_list",)

    def _validate(
        self,
        metrics: dict[str, Any],
        runtime_configuration: dict[str, Any] | None = None,
        execution_engine: Any = None,
    ) -> dict[str, Any]:
        frame = execution_engine.get_domain_records({})
        floats = [name for name in self.column_list if frame[name].dtype.kind == "f"]
        unbounded = [name for name in floats if faults.unbounded(frame[name].to_numpy())]
        return {"success": not unbounded, "result": {"observed_value": unbounded}}


def table_expectations(columns: Columns) -> Iterator[Expectation]:
    yield gxe.ExpectTableRowCountToBeBetween(min_value=1)
    yield gxe.ExpectTableColumnsToMatchSet(column_set=columns.needed, exact_match=False)
    for role, name in columns.uses():
        if role in ("cluster", "stratum"):
            yield gxe.ExpectColumnValuesToNotBeNull(column=name)
        elif role != "unit_id":
            yield from _numbers_within(name, *_RANGES.get(role, (-LARGEST, LARGEST)))
    if columns.covariates:
        yield ExpectColumnsToBeFinite(column_list=list(columns.covariates))


def _numbers_within(name: str, low: float, high: float) -> Iterator[Expectation]:
    """Expect numbers in a range. Blanks pass a range, so "not null" is needed too.

    The range is checked by its ends, because a check of each value copies the column.
    """
    yield gxe.ExpectColumnValuesToBeOfType(column=name, type_="float64")
    yield gxe.ExpectColumnValuesToNotBeNull(column=name)
    yield gxe.ExpectColumnMinToBeBetween(column=name, min_value=low)
    yield gxe.ExpectColumnMaxToBeBetween(column=name, max_value=high)


def check_expectations(findings: Sequence[Finding]) -> Iterator[Expectation]:
    """One expectation for each check, whose severity is "warning" if the check only warned."""
    for check in dict.fromkeys(finding.check for finding in findings):
        statuses = {finding.status for finding in findings if finding.check == check}
        only_warned = statuses & {"warning", "doubt"} and "stop" not in statuses
        severity = FailureSeverity.WARNING if only_warned else FailureSeverity.CRITICAL
        yield ExpectExperimentToPassCheck(check=check, severity=severity)
