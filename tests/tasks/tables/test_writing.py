import csv
import io

import numpy as np
import pandas as pd
import pytest

from cspi.cells.numbers import parse_numbers
from cspi.errors import InputError
from cspi.tasks.tables import Source, read_table, to_csv_text, write_table

IDS = ["=1+1", "'=1+1", "@x", "-x", "+44 20", "-7", "007", "'quoted", "1234567890123456789", "a\rb"]


def test_formulas_stay_text_and_negative_numbers_stay_numbers():
    frame = pd.DataFrame({"=1+1": ["=A1", " @x", "-2", None], "gain": [-1.5, 2, -np.inf, 0]})
    assert list(csv.reader(io.StringIO(to_csv_text(frame)))) == [
        ["'=1+1", "gain"],
        ["'=A1", "-1.5"],
        ["' @x", "2.0"],
        ["-2", "'-inf"],
        ["", "0.0"],
    ]


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".jsonl"])
def test_what_is_written_reads_back_exactly(suffix, tmp_path):
    scores = [0.1 + 0.2, np.nan, -np.inf, *np.random.default_rng(0).normal(size=len(IDS) - 3)]
    path = tmp_path / "new" / f"out{suffix}"
    write_table(pd.DataFrame({"=id": IDS, "score": scores}), path)
    frame = read_table(Source(path), list, text=["=id"]).frame
    assert frame["=id"].tolist() == IDS
    np.testing.assert_array_equal(parse_numbers(frame["score"]).values, scores)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(save):
    path = save("old", "out.jsonl")

    class Unprintable:
        def __str__(self):
            raise RuntimeError("halfway")

    with pytest.raises(RuntimeError, match="halfway"):
        write_table(pd.DataFrame({"x": ["fine", Unprintable()]}), path)
    assert [file.read_text() for file in path.parent.iterdir()] == ["old"]


def test_an_unknown_suffix_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"\.csv, \.parquet, \.jsonl"):
        write_table(pd.DataFrame({"x": [1]}), tmp_path / "out.xlsx")
