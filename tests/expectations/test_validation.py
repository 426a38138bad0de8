import json
import tempfile

import great_expectations as gx
import numpy as np
import pytest

from cspi.expectations.built_in import check_expectations
from cspi.health import Finding, examine


def failures(validation):
    """Each failed expectation: its type, what it is about, and its severity."""
    failed = [r["expectation_config"] for r in validation.result["results"] if not r["success"]]
    return {
        (c["type"], c["kwargs"].get("column") or c["kwargs"].get("check"), c["severity"])
        for c in failed
    }


def stops(validation):
    return [finding.message for finding in validation.findings if finding.status == "stop"]


def test_a_sound_table_passes_with_every_health_check_in_the_suite(
    check_parsed, parse_table, table
):
    validation, problem = check_parsed(parse_table(table), table)
    assert validation.passed
    assert validation.result["success"]
    assert validation.findings[1:] == examine(problem)
    expectations = validation.suite["expectations"]
    assert len(expectations) == len(validation.result["results"])
    checks = [item["kwargs"]["check"] for item in expectations if "check" in item["kwargs"]]
    assert checks == [finding.check for finding in validation.findings]


def test_the_suite_opens_in_great_expectations(check, table):
    saved = json.loads(json.dumps(check(table).suite))
    assert gx.ExpectationSuite(**saved).to_json_dict() == saved


@pytest.mark.parametrize(
    ("column", "rows", "value", "expectation"),
    [
        ("spend", [7], np.inf, "expect_column_max_to_be_between"),
        ("spend", [7], -np.inf, "expect_column_min_to_be_between"),
        ("spend", slice(7, None), np.nan, "expect_column_values_to_not_be_null"),
        ("spend", slice(None), np.nan, "expect_column_values_to_not_be_null"),
        ("w", [7], -1, "expect_column_min_to_be_between"),
        ("visits", [7], np.inf, "expect_columns_to_be_finite"),
    ],
)
def test_a_bad_value_fails_its_expectation_and_is_told_once(
    check_parsed, parse_table, table, column, rows, value, expectation
):
    table.loc[rows, column] = value
    validation, problem = check_parsed(parse_table(table), table)
    assert not validation.passed
    assert problem is None
    assert expectation in {kind for kind, _, _ in failures(validation)}
    (message,) = stops(validation)
    assert f'"{column}"' in message
    assert f" {table.loc[rows].index[0]}" in message
    json.dumps([validation.suite, validation.result], allow_nan=False)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda frame: frame.pop("w"), "columns to match set"),
        (lambda frame: frame.isetitem(0, frame["age"].astype(str)), "to be of type"),
        (lambda frame: frame.isetitem(0, frame["age"].drop(9)), "1 row fails (row 9)"),
    ],
)
def test_the_suite_stops_what_the_parser_did_not_see(
    check_parsed, parse_table, table, spoil, words
):
    parsed = parse_table(table)
    spoil(parsed.frame)
    validation, _ = check_parsed(parsed, table)
    assert not parsed.problems
    assert not validation.passed
    assert words in stops(validation)[0]


def test_an_empty_table_is_a_finding(check, table):
    assert stops(check(table[:0])) == ["The table has no rows."]


def test_a_bad_setting_is_a_finding(check, table):
    validation = check(table, baseline="soon")
    assert "baseline is 'soon'" in stops(validation)[0]
    assert not validation.result["success"]


def test_a_health_stop_is_a_critical_failure(check, table):
    table["arm"] = table["age"] >= 40
    validation = check(table)
    assert not validation.passed
    assert failures(validation) == {("expect_experiment_to_pass_check", "overlap", "critical")}


def test_a_check_that_stops_one_arm_is_critical_whatever_it_says_of_the_next():
    findings = [Finding("balance", status, "") for status in ("stop", "warning")]
    assert [item.severity for item in check_expectations(findings)] == ["critical"]


def test_a_health_warning_fails_its_expectation_but_not_the_review(check, table):
    table.loc[30, "spend"] = 1e6
    validation = check(table)
    assert validation.passed
    assert failures(validation) == {("expect_experiment_to_pass_check", "variance", "warning")}
    assert any("(row 30)" in finding.message for finding in validation.findings)


def test_validation_prints_nothing_and_writes_nothing(
    check, table, capfd, caplog, recwarn, monkeypatch, tmp_path
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    check(table)
    check(table.assign(spend=np.nan))
    assert capfd.readouterr() == ("", "")
    assert not caplog.records
    assert not recwarn
    assert not list(tmp_path.iterdir())
