"""Small partitioned data sets, and the review in memory to hold them against."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import cspi
from cspi.tasks.config.checked import Config
from cspi.tasks.partitioned import health
from cspi.tasks.review.in_memory import check_rows, read_rows
from cspi.tasks.review.reproduction import recompute

PARTITIONED = ("partitions", "pass", "partitioned")
SETTINGS = {
    "score": "s",
    "treatment": "a",
    "outcome": "y",
    "covariates": ["x"],
    "baseline": "none",
    "learner": "linear",
    "simulations": 500,
}


def rows(count=3_000, seed=0):
    rng = np.random.default_rng(seed)
    s, x, a = rng.uniform(-2, 2, count), rng.normal(size=count), rng.random(count) < 0.4
    y = a * s + np.sin(2 * x) + x + rng.normal(size=count)
    return pd.DataFrame({"s": s, "a": a.astype(int), "y": y, "x": x})


def write_parts(frame, folder, files=3):
    folder.mkdir(exist_ok=True)
    for number, positions in enumerate(np.array_split(np.arange(len(frame)), files)):
        frame.iloc[positions].to_parquet(folder / f"part-{number}.parquet", index=False)
    return folder


def config_for(data, **settings):
    return Config(SETTINGS | {"data": str(data)} | settings)


def in_memory(config):
    """The data's summary, the findings, and the decision unless the data is refused."""
    validation, problem = check_rows(read_rows(config))
    asked = dict(vars(config.asked))
    asked["baseline"] = asked.pop("baseline_rule") or asked["baseline"]
    decision = problem and cspi.improve(problem.experiment, **asked)
    return validation.summary, validation.findings, decision


def assert_same_decision(found, expected):
    assert (found.adopted, found.cutoff) == (expected.adopted, expected.cutoff)
    # A learnt score is named by a hash of its model, which rounding changes.
    left_out = [re.sub(r"learnt-\w+", "", repr(each.left_out)) for each in (found, expected)]
    assert left_out[0] == left_out[1]
    assert found.importance == pytest.approx(expected.importance)
    assert found.baseline_outcome == pytest.approx(expected.baseline_outcome)
    assert found.curve.cap == pytest.approx(expected.curve.cap)
    assert found.transitions == pytest.approx(expected.transitions)
    assert [b.cutoff for b in found.tested] == [b.cutoff for b in expected.tested]
    bounds = [[b.lower_bound for b in decision.tested] for decision in (found, expected)]
    np.testing.assert_allclose(*bounds, atol=1e-6)
    assert (found.rule.arm, found.rule.labels) == (expected.rule.arm, expected.rule.labels)
    assert (found.outcome_name, len(found.doubts)) == (expected.outcome_name, len(expected.doubts))
    for curves in zip(*([each.curve, *each.curves] for each in (found, expected)), strict=True):
        np.testing.assert_array_equal(*(curve.cutoffs for curve in curves))
        for name in ("gain", "covariance", "treated_share"):
            pair = (getattr(curve, name) for curve in curves)
            np.testing.assert_allclose(*pair, rtol=1e-7, atol=1e-10)


def checks(findings, status):
    return {finding.check for finding in findings if finding.status == status}


def results(findings):
    return {(finding.check, finding.status, finding.code) for finding in findings}


def overlap(findings):
    return [finding.message for finding in findings if finding.check == "overlap"]


def compare(data, **settings):
    """Review the data a partition at a time, and assert that all is as in memory."""
    config = config_for(data, **settings)
    checked, decision = recompute(config)
    summary, findings, expected = in_memory(config)
    assert checks(checked.findings, "stop") == checks(findings, "stop")
    assert (decision is None) == (expected is None)
    if summary.rows_used <= health.SAMPLE_ROWS:
        assert results(checked.findings) ^ results(findings) == {PARTITIONED}
    if expected:
        assert checks(checked.findings, "warning") == checks(findings, "warning")
        assert_same_decision(decision, expected)
        assert len(decision.warnings) == len(expected.warnings)
        assert overlap(checked.findings) == overlap(findings)
        assert replace(checked.summary, sha256="") == replace(summary, sha256="")
    return checked, decision


def stops(checked):
    return " ".join(finding.message for finding in checked.findings if finding.status == "stop")
