"""The user's own expectations, from a suite that Great Expectations saved as JSON."""

import json
import keyword
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any
from unicodedata import normalize

import pandas as pd
from great_expectations import ExpectationSuite

from cspi.errors import InputError
from cspi.expectations.evaluation import Evaluation, evaluate
from cspi.expectations.gx_adapter import (
    ROW_BY_ROW,
    Expectation,
    ExpectationConfiguration,
    GreatExpectationsError,
    list_registered_expectation_implementations,
)
from cspi.expectations.wording import describe
from cspi.text import Header, did_you_mean, quote, tidy

MAX_EXPECTATIONS = 1_000
MAX_CHARACTERS = 5_000_000

_PARTS = ("type", "kwargs", "meta", "notes", "description", "severity")
_COLUMN_SETTINGS = ("column", "column_A", "column_B", "column_list", "column_set")
_NEED_A_DATABASE = (
    "expect_query_results_to_match_comparison",
    "expect_table_row_count_to_equal_other_table",
    "unexpected_rows_expectation",
)
_NEED_EVERY_COLUMN = (
    "expect_table_column_count_to_be_between",
    "expect_table_column_count_to_equal",
    "expect_table_columns_to_match_ordered_list",
)
_COMPARE_ROWS = (
    "expect_column_values_to_be_decreasing",
    "expect_column_values_to_be_increasing",
    "expect_column_values_to_be_unique",
    "expect_column_value_z_scores_to_be_less_than",
    "expect_compound_columns_to_be_unique",
)
# A text file has no null of its own. "NA" and "None" are left alone, as they may be labels.
_NULLS = ("", "NULL", "null", "\\N", "N/A", "#N/A", "NaN")
# In a pandas query: quoted text, which is skipped; a `column`; a word that is no method or call.
_QUERY_TOKEN = re.compile(r""""[^"]*"|'[^']*'|`([^`]+)`|(?<![\w.])([^\W\d]\w*)\b(?!\s*\()""")


def load_suite(text: str) -> ExpectationSuite:
    """Read a suite's JSON. No expectation is skipped: all that cannot be run are reported."""
    expectations, problems = [], []
    for number, entry in enumerate(_entries(text), start=1):
        try:
            expectations.append(_expectation(entry))
        except InputError as error:
            problems.append(f"Expectation {number} of the suite {error}")
    if problems:
        raise InputError(*problems)
    return ExpectationSuite("user", expectations)


def suite_columns(suite: ExpectationSuite) -> list[str]:
    """The columns that a suite speaks of, those in its row conditions included."""
    return list(dict.fromkeys(name for item in suite.expectations for name in _columns_of(item)))


def require_row_by_row(suite: ExpectationSuite) -> None:
    """Refuse an expectation unless it holds for a table exactly when it holds in every part."""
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
    return isinstance(expectation, ROW_BY_ROW) or kind == "expect_column_to_exist"


def evaluate_suite(suite: ExpectationSuite, raw: pd.DataFrame) -> list[Evaluation]:
    header = Header(map(str, raw.columns))
    raw = raw.set_axis(header.names, axis="columns")
    # The library copies whatever table it is given, so it gets only the columns it needs.
    return [evaluate(e, _under_names(raw, header, _columns_of(e))) for e in suite.expectations]


def _under_names(raw: pd.DataFrame, header: Header, names: list[str]) -> pd.DataFrame:
    """The named columns, matched despite padding and case. One that is absent is left out."""
    found = {}
    for name in names:
        try:
            found[name] = _cells(raw[header.find(name, "suite's")])
        except InputError:
            continue
    return pd.DataFrame(found, index=raw.index, copy=False)


def _cells(values: pd.Series) -> pd.Series:
    """Normalise blanks and accents, so that a suite finds the same whatever saved the table."""
    if not isinstance(values.dtype, pd.StringDtype):
        return values
    return values.mask(values.str.strip().isin(_NULLS)).str.normalize("NFC")


def _entries(text: str) -> list[Any]:
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"The suite is longer than the limit of {MAX_CHARACTERS:,} characters.")
    try:
        document = json.loads(text.removeprefix("\ufeff"), object_pairs_hook=_object)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"The suite is not valid JSON: {error}.") from None
    entries = document.get("expectations") if isinstance(document, dict) else None
    if not isinstance(entries, list) or not entries:
        raise InputError(
            'The suite has no list of "expectations". Save a Great Expectations suite with '
            "json.dumps(suite.to_json_dict())."
        )
    if len(entries) > MAX_EXPECTATIONS:
        raise InputError(
            f"The suite has {len(entries):,} expectations; the limit is {MAX_EXPECTATIONS:,}."
        )
    return entries


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object. A repeated key is refused, as it would silently drop an expectation."""
    if twice := [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]:
        raise InputError(f"The suite has the key {quote(twice[0])} twice in one object. Keep one.")
    return {key: _composed(value) for key, value in pairs}


def _composed(value: Any) -> Any:
    if isinstance(value, list):
        return [_composed(item) for item in value]
    return normalize("NFC", value) if isinstance(value, str) else value


def _expectation(entry: Any) -> Expectation:
    if not isinstance(entry, dict) or not isinstance(kind := entry.get("type"), str):
        raise InputError('has no "type". Suites are read in the layout of Great Expectations 1.')
    known = list_registered_expectation_implementations()
    if kind not in known:
        raise InputError(f"has the unknown type {quote(kind)}. {did_you_mean(kind, known)}".strip())
    if unknown := sorted(entry.keys() - {*_PARTS, "id", "rendered_content"}):
        hint = did_you_mean(unknown[0], _PARTS) or 'Settings belong inside "kwargs".'
        raise InputError(f"({kind}) has the unknown key {quote(unknown[0])}. {hint}")
    try:
        parts = {key: entry[key] for key in _PARTS if entry.get(key) is not None}
        parts.setdefault("kwargs", {})
        expectation = ExpectationConfiguration(**parts).to_domain_obj()
    except (GreatExpectationsError, TypeError, ValueError) as error:
        raise InputError(f"({kind}) is not valid: {tidy(str(error))[:300]}") from None
    if obstacle := _obstacle(expectation):
        raise InputError(f"({kind}) {obstacle}")
    return expectation


def _obstacle(expectation: Expectation) -> str | None:
    if expectation.expectation_type in _NEED_A_DATABASE:
        return "needs a database, and suites are run on the table in memory. Remove it."
    if (
        expectation.expectation_type in _NEED_EVERY_COLUMN
        or getattr(expectation, "exact_match", False)
        or getattr(expectation, "column_index", None) is not None
    ):
        return (
            "needs every column of the file, and only the named ones are read. "
            "Use expect_column_to_exist for each column that matters."
        )
    if expectation.suite_parameter_options:
        return "uses a $PARAMETER, and a review has none to give. Write the value in its place."
    return None


def _columns_of(expectation: Expectation) -> list[str]:
    settings: Any = expectation.configuration.to_json_dict()["kwargs"]
    names: list[str] = []
    for value in filter(None, map(settings.get, _COLUMN_SETTINGS)):
        names += [value] if isinstance(value, str) else value
    return [*names, *_condition_columns(settings.get("row_condition") or {})]


def _condition_columns(condition: dict[str, Any]) -> Iterator[str]:
    if "column" in condition:
        yield condition["column"]["name"]
    for part in condition.get("conditions", ()):
        yield from _condition_columns(part)
    for quoted, bare in _QUERY_TOKEN.findall(condition.get("pass_through_filter", "")):
        if quoted or (bare and not keyword.iskeyword(bare)):
            yield quoted or bare
