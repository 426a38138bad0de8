"""What an expectation found, in one part of a table or in all, and its strict JSON."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
from great_expectations import ExpectationSuite, __version__

from cspi.data.facts import total
from cspi.data.origin import MarkedRows
from cspi.expectations.gx_adapter import Expectation, error_of, run
from cspi.health import Finding
from cspi.text import listing, quote

_SUITE_NAME = "cspi review"
_MOST_ITEMS = 50
_LONGEST_TEXT = 2_000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The result of one expectation.

    Attributes:
        seen: The library's own account, as strict JSON, with the user's row numbers.
        error: Why the expectation could not be run.
        observed: The value that it judged, if that was one for all rows, in words.
        is_idle: It judges single rows, and found none to judge.
    """

    success: bool
    seen: dict[str, Any]
    error: str | None
    failing: MarkedRows
    observed: str | None
    is_idle: bool


def evaluate(
    expectation: Expectation, frame: pd.DataFrame, findings: Sequence[Finding] = ()
) -> Evaluation:
    """Run an expectation on a frame that is indexed by row number, or by file and row number."""
    result = run(expectation, frame, findings)
    seen, rows = dict(result.result), []
    if positions := seen.get("partial_unexpected_index_list"):
        places = frame.index[positions].tolist()
        rows = [f"{at[1]} of {at[0]}" if isinstance(at, tuple) else at for at in places]
        seen["partial_unexpected_index_list"] = rows
    example = next(map(show, seen.get("partial_unexpected_list") or ()), None)
    considered = seen.get("element_count")
    return Evaluation(
        success=bool(result.success),
        seen=_strict(seen, _MOST_ITEMS),
        error=_strict(error_of(result), _MOST_ITEMS),
        failing=MarkedRows(seen.get("unexpected_count") or 0, tuple(map(str, rows)), example),
        observed=show(seen["observed_value"]) if "observed_value" in seen else None,
        is_idle=considered is not None and considered <= (seen.get("missing_count") or 0),
    )


def over_parts(
    expectations: Iterable[Expectation], by_part: Sequence[Sequence[Evaluation]]
) -> list[tuple[Expectation, Evaluation]]:
    """Pair each expectation with its result for the whole table, from those of the parts."""
    return list(zip(expectations, map(_joined, zip(*by_part, strict=True)), strict=True))


def _joined(parts: Sequence[Evaluation]) -> Evaluation:
    if len(parts) == 1:
        return parts[0]
    failures = [part for part in parts if not part.success]
    seen: dict[str, Any] = {"partitions": len(parts), "failed_partitions": len(failures)}
    for count in ("element_count", "unexpected_count"):
        if count in parts[0].seen:
            seen[count] = sum(part.seen.get(count) or 0 for part in parts)
    if failures:
        seen["first_failure"] = failures[0].seen
    failing = total([part.failing for part in parts])
    is_idle = all(part.is_idle for part in parts)
    return replace((failures or parts)[0], seen=seen, failing=failing, is_idle=is_idle)


def documents(results: Sequence[tuple[Expectation, Evaluation]]) -> tuple[Any, Any]:
    """The suite and its result in Great Expectations' layout, where any failure undoes success."""
    suite = ExpectationSuite(_SUITE_NAME, [expectation for expectation, _ in results])
    met = sum(found.success for _, found in results)
    return _strict(suite.to_json_dict(), most_items=None), {
        "success": met == len(results),
        "suite_name": _SUITE_NAME,
        "results": [_entry(*pair) for pair in results],
        "statistics": {
            "evaluated_expectations": len(results),
            "successful_expectations": met,
            "unsuccessful_expectations": len(results) - met,
            "success_percent": 100 * met / len(results),
        },
        "meta": {"great_expectations_version": __version__},
    }


def show(value: Any) -> str:
    """A cell or an expectation's setting, for a message."""
    if isinstance(value, list | tuple | set):
        return f"[{listing([show(item) for item in value])}]"
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "a blank"
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value) if isinstance(value, int) else quote(value)


def _entry(expectation: Expectation, found: Evaluation) -> dict[str, Any]:
    return {
        "success": found.success,
        "expectation_config": _strict(expectation.configuration.to_json_dict(), _MOST_ITEMS),
        "result": found.seen,
        "exception_info": {"raised_exception": bool(found.error), "exception_message": found.error},
    }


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
