"""The validation of one review. Each part of the table is inspected, and the sum is judged."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import pandas as pd
from great_expectations import ExpectationSuite

from cspi.data.columns import Columns
from cspi.data.facts import total
from cspi.data.faults import Fault, merged
from cspi.data.headcount import Headcount
from cspi.data.origin import Origin
from cspi.data.parsed import Parsed
from cspi.errors import InputError
from cspi.expectations import wording
from cspi.expectations.built_in import check_expectations, table_expectations
from cspi.expectations.evaluation import Evaluation, documents, evaluate, over_parts
from cspi.expectations.user_suite import evaluate_suite
from cspi.health import Finding, messages

_Posed = TypeVar("_Posed")


@dataclass(frozen=True, eq=False)
class Inspection:
    """What one part of a table shows by itself. It holds no rows."""

    columns: Columns
    faults: Sequence[Fault]
    headcount: Headcount
    built_in: Sequence[Evaluation]
    by_user: Sequence[Evaluation]


@dataclass(frozen=True, eq=False, kw_only=True)
class Validation:
    """What was expected of the data, and what was found. It holds no rows.

    Attributes:
        findings: Every check, passes included.
        warnings: Those of reading the rows, then those among the findings.
        suite: The Great Expectations suite, as strict JSON; `result` is its result.
    """

    findings: tuple[Finding, ...]
    warnings: tuple[str, ...]
    suite: dict[str, Any]
    result: dict[str, Any]

    @property
    def doubts(self) -> tuple[str, ...]:
        return tuple(messages(self.findings, "doubt"))

    @property
    def passed(self) -> bool:
        return not messages(self.findings, "stop")


def inspect_rows(parsed: Parsed, suite: ExpectationSuite | None, raw: pd.DataFrame) -> Inspection:
    """Run the built-in expectations on the typed rows, and the user's `suite` on the `raw` ones."""
    built_in = [evaluate(item, parsed.frame) for item in table_expectations(parsed.columns)]
    by_user = [] if suite is None else evaluate_suite(suite, raw)
    return Inspection(parsed.columns, parsed.faults, parsed.headcount, built_in, by_user)


def validate(
    parts: Sequence[Inspection],
    origin: Origin,
    pose: Callable[[], _Posed],
    examine: Callable[[_Posed], Iterable[Finding]],
    *,
    user_suite: ExpectationSuite | None = None,
    label_faults: Sequence[Fault] = (),
    known: Sequence[Finding] = (),
) -> tuple[Validation, _Posed | None]:
    """Judge the table's values, then `pose` the question and `examine` the experiment's health.

    Bad data never raises: a finding says stop, and no posed question comes back.

    Args:
        origin: That of the whole table, for its columns' names and its warnings.
        label_faults: Faults in labels that were read for all parts at once. They hide the parts'
            own, because every row then seems to lack what its label should have given.
        known: Findings to include whatever the values are.
    """
    filled = [part for part in parts if part.headcount.kept.any()] or parts
    results = over_parts(table_expectations(parts[0].columns), [part.built_in for part in filled])
    headcount = total([part.headcount for part in parts])
    faults = [*merged(fault for part in parts for fault in part.faults), *headcount.faults(origin)]
    # The parser saw the cells as they were written, so its faults say more than the suite's.
    findings = list(map(wording.of_fault, label_faults or faults))
    findings = findings or [wording.of_unmet(*pair) for pair in results if not pair[1].success]
    findings = [*(findings or [wording.of_sound_values(int(headcount.kept.sum()))]), *known]

    posed = None
    if not messages(findings, "stop"):
        try:
            posed = pose()
        except InputError as error:
            findings += [Finding("settings", "stop", text, "refused") for text in error.problems]
        else:
            findings += examine(posed)
    results += [(e, evaluate(e, pd.DataFrame(), findings)) for e in check_expectations(findings)]
    if user_suite is not None:
        by_user = over_parts(user_suite.expectations, [part.by_user for part in parts])
        results += by_user
        findings += [wording.of_user_expectation(*pair) for pair in by_user]

    warnings = tuple(dict.fromkeys([*origin.warnings, *messages(findings, "warning")]))
    suite, result = documents(results)
    validation = Validation(findings=tuple(findings), warnings=warnings, suite=suite, result=result)
    return validation, posed if validation.passed else None
