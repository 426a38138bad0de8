"""The expectations that Great Expectations does not have."""

from typing import Any, ClassVar

from great_expectations.expectations.expectation import BatchExpectation

from cspi.data.requirements import is_bounded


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
        unbounded = [name for name in floats if not is_bounded(frame[name].to_numpy())]
        return {"success": not unbounded, "result": {"observed_value": unbounded}}
