import json

import great_expectations as gx
import great_expectations.expectations as gxe
import numpy as np
import pandas as pd
import pytest
from great_expectations.expectations.row_conditions import Column

from cspi import InputError
from cspi.expectations import load_suite, suite_columns


def saved(*expectations):
    return load_suite(json.dumps(gx.ExpectationSuite("mine", expectations).to_json_dict()))


def in_europe(**settings):
    return gxe.ExpectColumnValuesToBeInSet(column="country", value_set=["FR", "DE"], **settings)


@pytest.mark.parametrize(
    ("severity", "status"), [("critical", "stop"), ("warning", "warning"), ("info", "warning")]
)
def test_severity_decides_and_rows_are_the_files_own(check, table, severity, status):
    suite = saved(in_europe(severity=severity, result_format="BOOLEAN_ONLY"))
    assert check(table, suite).findings[-1].status == "pass"
    table.loc[[12, 300], "Country "] = "US"
    validation = check(table, suite)
    assert validation.passed == (status != "stop")
    assert validation.findings[-1].status == status
    assert '2 rows fail (rows 12, 300), such as "US"' in validation.findings[-1].message
    assert validation.result["results"][-1]["result"]["partial_unexpected_index_list"] == [12, 300]
    assert validation.suite["expectations"][-1]["severity"] == severity


def test_rows_of_stacked_files_name_their_file(check, table):
    table.loc[202, "Country "] = "US"
    table.index = pd.MultiIndex.from_product([["a.csv", "b.csv"], range(2, 202)])
    assert "row 2 of b.csv" in check(table, saved(in_europe())).findings[-1].message


def test_the_suite_sees_cells_as_read_even_when_the_review_cannot_go_on(check, table):
    table.loc[5, "spend"] = np.inf
    suite = saved(gxe.ExpectColumnValuesToBeInSet(column="arm", value_set=["treated", "control"]))
    assert [finding.status for finding in check(table, suite).findings] == ["stop", "pass"]


def test_an_expectation_that_cannot_run_does_not_pass(check, table):
    validation = check(table, saved(gxe.ExpectColumnValuesToNotBeNull(column="city")))
    assert not validation.passed
    assert "could not be checked" in validation.findings[-1].message
    assert "Traceback" not in json.dumps(validation.result)


def test_the_result_stays_small_when_every_row_fails(check, table):
    table = pd.concat([table] * 20, ignore_index=True).assign(note=np.arange(8_000) + 0.5)
    suite = saved(
        gxe.ExpectColumnValuesToBeNull(column="note", result_format="COMPLETE"),
        gxe.ExpectColumnDistinctValuesToBeInSet(column="note", value_set=[1]),
    )
    validation = check(table, suite)
    assert "8,000 rows fail (rows 0, 1, 2, 3, 4, ...)" in validation.findings[-2].message
    assert len(json.dumps(validation.result["results"][-2:], allow_nan=False)) < 3_000


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_the_columns_of_a_suite_include_those_of_its_conditions(check, table):
    suite = saved(
        gxe.ExpectColumnPairValuesAToBeGreaterThanB(column_A="age", column_B="w"),
        in_europe(row_condition=(Column("visits") > 1) & (Column("age") > 30)),
        in_europe(
            row_condition="`spend` > 1e1 and arm.str.startswith('not this')",
            condition_parser="pandas",
        ),
        gxe.ExpectTableRowCountToEqual(value=400),
    )
    assert suite_columns(suite) == ["age", "w", "country", "visits", "spend", "arm"]
    assert check(table, suite).result["success"]


def test_the_blanks_of_a_text_file_are_null_to_the_suite(check, table):
    table.loc[[12, 13, 14, 15], "Country "] = ["", " ", "NULL", "NA"]
    suite = saved(gxe.ExpectColumnValuesToNotBeNull(column="country"))
    assert "3 rows fail (rows 12, 13, 14)" in check(table, suite).findings[-1].message


@pytest.mark.parametrize("spellings", [("R\u00e9", "Re\u0301"), ("Re\u0301", "R\u00e9")])
def test_an_accent_matches_however_it_is_stored(check, table, spellings):
    table.loc[12, "Country "], banned = spellings
    suite = saved(gxe.ExpectColumnValuesToNotBeInSet(column="country", value_set=[banned]))
    assert "1 row fails (row 12)" in check(table, suite).findings[-1].message


def test_an_expectation_whose_condition_no_row_meets_warns(check, table):
    finding = check(table, saved(in_europe(row_condition=Column("arm") == "treatd"))).findings[-1]
    assert finding.status == "warning"
    assert "no row was checked" in finding.message


def entry(kind, **settings):
    return {"type": f"expect_{kind}", "kwargs": settings}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("{", "not valid JSON"),
        ("[]", "no list of"),
        ('{"expectations": []}', "no list of"),
        (
            '{"expectations": [1], "expectations": [2]}',
            '^The suite has the key "expectations" twice',
        ),
    ],
)
def test_a_file_that_is_no_suite_is_refused(text, words):
    with pytest.raises(InputError, match=words):
        load_suite(text)


def test_every_faulty_expectation_is_reported_at_once():
    exists = entry("column_to_exist", column="a")
    faults = {
        'has no "type"': 7,
        'Did you mean "expect_column_to_exist"': entry("colum_to_exist", column="a"),
        "colunm": entry("column_to_exist", colunm="a"),
        "fatal": exists | {"severity": "fatal"},
        'Did you mean "severity"': exists | {"severty": "warning"},
        "is not valid": exists | {"kwargs": []},
        "needs every column": entry("table_column_count_to_equal", value=3),
        "needs a database": entry("table_row_count_to_equal_other_table", other_table_name="b"),
        "$PARAMETER": entry("table_row_count_to_equal", value={"$PARAMETER": "n"}),
    }
    with pytest.raises(InputError) as caught:
        load_suite(json.dumps({"expectations": [exists, *faults.values()]}))
    for number, (words, problem) in enumerate(zip(faults, caught.value.problems, strict=True), 2):
        assert problem.startswith(f"Expectation {number} ")
        assert words in problem
