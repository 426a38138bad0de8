"""A propensity that means something else is told from one that is simply wrong."""

import numpy as np
import pandas as pd
import pytest

import cspi
from cspi.design.question import pose
from cspi.health import examine

ROLES = {"score": "s", "treatment": "t", "outcome": "y", "treated": "mail", "control": "none"}


def table(chances, rows=20_000):
    """`chances` gives each arm's chance from the score. `taken` is that of the row's own arm."""
    rng = np.random.default_rng(0)
    score = rng.random(rows)
    by_arm = np.array([np.broadcast_to(chance, rows) for chance in chances(score)])
    arm = (rng.random(rows) > by_arm.cumsum(axis=0)).sum(axis=0)
    labels = np.array(["none", "mail", "call"])[arm]
    own = {"taken": by_arm[arm, np.arange(rows)], "none": by_arm[0], "mail": by_arm[1]}
    return pd.DataFrame({"s": score, "t": labels, "y": rng.normal(size=rows), **own})


def ratio(frame, propensity):
    experiment = cspi.Experiment.from_frame(frame, **ROLES, propensity=propensity)
    findings = examine(pose(experiment, baseline="none"))
    return next(finding for finding in findings if finding.check == "sample ratio")


@pytest.mark.parametrize(
    ("chances", "propensity"),
    [(lambda s: [1 / 3] * 3, 1 / 3), (lambda s: [0.2, 0.2 + s / 4, 0.6 - s / 4], "mail")],
)
def test_a_chance_among_all_arms_is_not_blamed_on_lost_rows(chances, propensity):
    finding = ratio(frame := table(chances), propensity)
    assert (finding.status, finding.code) == ("stop", "ratio_among_all_arms")
    assert "cspi dropped the other arms" in finding.message
    assert 'propensity = {"none" = 0.2, "mail" = 0.3}' in finding.message
    assert ratio(frame, {"none": "none", "mail": "mail"}).status == "pass"


@pytest.mark.parametrize(
    ("chances", "remedy"),
    [
        (lambda s: [0.7, 0.3], "one minus"),
        (lambda s: [0.8 - 0.6 * s, 0.2 + 0.6 * s], "one minus"),
        (lambda s: [1 / 3] * 3, "divided by"),
        (lambda s: [0.2, 0.3, 0.5], "divided by"),
    ],
)
def test_a_chance_of_the_arm_taken_is_named(chances, remedy):
    finding = ratio(table(chances), "taken")
    assert (finding.status, finding.code) == ("stop", "ratio_of_arm_taken")
    assert remedy in finding.message


@pytest.mark.parametrize("chances", [lambda s: [0.5, 0.5], lambda s: [0.7, 0.3]])
@pytest.mark.parametrize("arm", ["none", "mail"])
def test_lost_rows_are_still_called_lost(chances, arm):
    frame = table(chances)
    finding = ratio(frame[(frame["t"] != arm) | (frame.index % 4 > 0)], "mail")
    assert finding.code == "ratio_off_column"
