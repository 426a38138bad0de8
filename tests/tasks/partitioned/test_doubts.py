"""A design that is doubted in memory is doubted alike when its rows lie in several files."""

import numpy as np
import pytest

from cspi.design.question import pose
from cspi.health import examine
from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned import health
from cspi.tasks.partitioned.workers import Workers
from cspi.tasks.review.backends import Partitioned
from tests.support.designs import DESIGNS, ROLES, experiment

pytestmark = pytest.mark.slow

ASKED = {"baseline": "none", "cutoffs": ["all"]}


def drawn(name):
    """A design's table, and for each row one of two files that part no site and no user."""
    table = DESIGNS[name].draw(np.random.default_rng(0)).reset_index(drop=True)
    key = table.get("user", table.get("site", table.index.to_series()))
    table = table.assign(file=key > key.median())
    return table.sort_values("file", kind="stable", ignore_index=True)


def partitioned_doubts(table, settings, folder):
    for file, rows in table.groupby("file"):
        rows.to_parquet(folder / f"{file}.parquet", index=False)
    backend = Partitioned(Config({"data": str(folder), **ROLES, **ASKED, **settings}), Workers())
    return doubts(backend.validate(backend.load())[0].findings)


def doubts(findings):
    """Each doubt's figures. Its rows are left out, since in memory they have no file."""
    return {
        (finding.code, name): value
        for finding in findings
        for name, value in finding.numbers.items()
        if finding.status == "doubt" and isinstance(value, str | int | float)
    }


@pytest.mark.parametrize("name", DESIGNS)
def test_a_misleading_design_raises_the_doubts_that_it_raises_in_memory(name, tmp_path):
    table, design = drawn(name), DESIGNS[name]
    rows = experiment(table, design.tried)
    found = partitioned_doubts(table, design.tried, tmp_path)
    expected = doubts(examine(pose(rows, **ASKED)))
    assert design.code in {code for code, _ in found}
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("name", ["ramp", "ramp, undated", "sites"])
def test_a_sample_keeps_what_raises_a_doubt_and_what_mends_it(name, tmp_path, monkeypatch):
    monkeypatch.setattr(health, "SAMPLE_ROWS", 8_000)
    table, design = drawn(name), DESIGNS[name]
    assert design.code in {code for code, _ in partitioned_doubts(table, design.tried, tmp_path)}
    if design.right:
        assert not partitioned_doubts(table, design.tried | design.right, tmp_path)
