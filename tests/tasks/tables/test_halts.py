"""Rows that a log marks as halted reach no review, whole or in partitions."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cspi.errors import InputError
from cspi.tasks.review.in_memory import read_rows
from cspi.tasks.review.reproduction import recompute
from tests.support.partitioned import config_for, rows, write_parts


@pytest.mark.parametrize("partitioned", [False, True])
@pytest.mark.parametrize(("mark", "value"), [("plan", "halt-none"), ("Group", "halted")])
@pytest.mark.slow
def test_a_review_leaves_them_out_and_says_so(mark, value, partitioned, tmp_path):
    def review(log, name):
        folder = write_parts(log, tmp_path / name)
        checked, decision = recompute(config_for(folder, treatment="treatment"), partitioned)
        return checked.summary, decision

    sound = rows(900).rename(columns={"a": "treatment"})
    halted = sound.head(450).assign(treatment=0, y=-100.0, **{mark: value})
    marked = sound.assign(**{mark: "other"})
    plain, decision = review(sound, "plain")
    assert replace(review(marked, "marked")[0], halted_rows=None, description="") == replace(
        plain, description=""
    )
    summary, found = review(pd.concat([marked, halted]), "both")
    assert (summary.rows_used, summary.halted_rows, plain.halted_rows) == (900, 450, None)
    assert "450 rows logged during a halt" in " ".join(summary.notes)
    assert np.allclose(found.curve.gain, decision.curve.gain, atol=0.05)
    with pytest.raises(InputError, match="Every row was logged during a halt"):
        review(halted, "halted")


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_log_may_be_stacked_before_or_after_a_file_with_no_mark(names, tmp_path):
    plain = rows(6).rename(columns={"a": "treatment"})
    log = plain.assign(plan=["halt-none", "other"] * 3)
    for name, frame in zip(names, (plain, log), strict=True):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    loaded = read_rows(config_for(tmp_path / "*.csv", treatment="treatment"))
    assert sorted(loaded.table.frame["y"]) == sorted([*plain.y, *log.y[1::2]])
    assert (loaded.halted_rows, "plan" in loaded.table.frame) == (3, False)
