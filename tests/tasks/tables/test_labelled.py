import sys
import zipfile
from datetime import date
from pathlib import Path

import pandas as pd
import pytest

from cspi.errors import InputError
from cspi.tasks.tables import Source, read_table


@pytest.fixture
def pyreadstat():
    return pytest.importorskip("pyreadstat")


@pytest.fixture(params=["dta", "sav"])
def survey(request, tmp_path):
    def write(columns, labels):
        path, frame = tmp_path / f"survey.{request.param}", pd.DataFrame(columns)
        if request.param == "dta":
            frame.to_stata(path, value_labels=labels, write_index=False)
        else:
            request.getfixturevalue("pyreadstat").write_sav(
                frame, path, variable_value_labels=labels
            )
        return path

    return write


def test_labels_are_used_where_the_codes_would_mislead(survey, load):
    labels = {
        "s": {1: "low", 2: "high"},
        "a": {1: "Letter", 2: "Nothing"},
        "y": {1: "yes", 2: "no"},
    }
    experiment = load(survey({name: [1, 2] for name in "say"}, labels), treated="Letter")
    assert (experiment.score.tolist(), experiment.outcome.tolist()) == ([1, 2], [1, 0])
    assert experiment.treatment.tolist() == [True, False]


def test_ids_keep_codes_that_have_no_label_or_share_one(survey):
    labels = {"few": {5: "north"}, "shared": {5: "Springfield", 6: "Springfield"}}
    path = survey({"few": [5, 6], "shared": [5, 6]}, labels)
    frame = read_table(Source(path), list, list(labels)).frame
    assert frame.to_dict("list") == {"few": ["north", "6"], "shared": [5, 6]}


def test_other_answers_beside_yes_and_no_are_not_read_as_amounts(survey, load):
    labels = {"y": {1: "yes", 2: "no", 8: "no answer", 9: "no answer"}}
    path = survey({"s": [1, 2, 3, 4], "a": [0, 1, 0, 1], "y": [1, 2, 8, 9]}, labels)
    with pytest.raises(InputError, match=r'not a number in 2 rows.*"no answer"'):
        load(path)


def test_the_missing_values_that_an_spss_file_declares_are_missing(pyreadstat, tmp_path, load):
    columns = {"s": [1, 2, -8, 4, 5], "a": list("nyyxn"), "y": [1, 2, 1, 1, 9]}
    pyreadstat.write_sav(
        pd.DataFrame(columns),
        tmp_path / "survey.sav",
        variable_value_labels={"y": {1: "Yes", 2: "No", 9: "Refused"}},
        missing_ranges={"s": [{"lo": -9, "hi": -1}], "a": ["x"], "y": [9]},
    )
    with pytest.raises(InputError, match=r"(?s)missing in 1 row \(row 3\).*row 4.*row 5"):
        load(tmp_path / "survey.sav")
    assert load(tmp_path / "survey.sav", missing="drop").outcome.tolist() == [1, 0]


@pytest.mark.parametrize("writer", ["write_sav", "write_xport"])
def test_dates_are_read_as_dates(writer, pyreadstat, tmp_path):
    frame = pd.DataFrame({"s": [0, 1, 2], "at": [date(y, 12, 31) for y in (2020, 2024, 9999)]})
    getattr(pyreadstat, writer)(frame, tmp_path / "data")
    source = Source(tmp_path / "data", time_column="at", until="2021-01-01")
    assert read_table(source, list).frame["s"].tolist() == [0]


def test_sas_labels_come_from_the_catalog_beside_the_data(pyreadstat, tmp_path, load):
    # Written with ReadStat's C library, since pyreadstat cannot write these formats.
    # The rows of (s, a, y) are (0.5, 0, 1), (-2, 1, 2) and (.A, 1, 1), and y is 1 = yes, 2 = no.
    with zipfile.ZipFile(Path(__file__).with_name("sas_survey.zip")) as archive:
        archive.extractall(tmp_path)
    experiment = load(tmp_path / "survey.sas7bdat", missing="drop")
    assert (experiment.score.tolist(), experiment.outcome.tolist()) == ([0.5, -2], [1, 0])
    (tmp_path / "formats.sas7bcat").unlink()
    table = read_table(Source(tmp_path / "survey.sas7bdat"), list)
    assert table.frame["y"].tolist() == [1, 2, 1]
    assert "codes are read" in table.notes[0]


def test_a_transport_file_of_two_data_sets_is_refused(pyreadstat, tmp_path, save):
    pyreadstat.write_xport(pd.DataFrame({"s": [1.0]}), tmp_path / "one.xpt", file_format_version=5)
    one = (tmp_path / "one.xpt").read_bytes()
    with pytest.raises(InputError, match="several data sets"):
        read_table(Source(save(one + one[240:], "two.xpt")), list)


def test_the_extra_is_named_when_it_is_not_installed(save, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(InputError, match="spss-sas extra"):
        read_table(Source(save(bytes(12) + b"\xc2\xea\x81\x60", "data.sas7bdat")), list)
