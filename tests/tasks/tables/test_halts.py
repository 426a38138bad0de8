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
@pytest.mark.slow
def test_a_review_leaves_them_out_and_says_so(partitioned, tmp_path):
    def review(log, name, files=1):
        folder = write_parts(log, tmp_path / name, files)
        checked, decision = recompute(config_for(folder, treatment="treatment"), partitioned)
        return replace(checked.summary, description=""), decision

    sound = rows(900).rename(columns={"a": "treatment"})
    plain, decision = review(sound, "plain")
    assert plain.halted_rows is None
    for mark, value in [("plan", "halt-none"), ("Group", "halted")]:
        halted = sound.head(450).assign(treatment=0, y=-100.0, **{mark: value})
        marked = sound.assign(**{mark: "other"})
        assert review(marked, "marked")[0] == replace(plain, halted_rows=0)
        summary, found = review(pd.concat([marked, halted]), "both", files=3)
        assert (summary.rows_used, summary.halted_rows) == (900, 450)
        assert "450 rows logged during a halt" in " ".join(summary.notes)
        np.testing.assert_allclose(found.curve.gain, decision.curve.gain, atol=1e-10)
        with pytest.raises(InputError, match="Every row was logged during a halt"):
            review(halted, "halted", files=3)


@pytest.mark.parametrize("names", ["ab", "ba"])
def test_a_log_may_be_stacked_before_or_after_a_file_with_no_mark(names, tmp_path):
    plain = rows(6).rename(columns={"a": "treatment"})
    log = plain.assign(plan=["halt-none", "other"] * 3)
    for name, frame in zip(names, (plain, log), strict=True):
        frame.to_csv(tmp_path / f"{name}.csv", index=False)
    loaded = read_rows(config_for(tmp_path / "*.csv", treatment="treatment"))
    assert sorted(loaded.table.frame["y"]) == sorted([*plain.y, *log.y[1::2]])
    assert (loaded.halted_rows, "plan" in loaded.table.frame) == (3, False)
