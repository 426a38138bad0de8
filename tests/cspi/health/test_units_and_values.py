import numpy as np
import pandas as pd
import pytest

import cspi
from tests.support.health import complaints, findings, trial

ROWS = 2_000


@pytest.fixture
def arguments():
    return trial(np.random.default_rng(0))


def with_ids(arguments, ids, **roles):
    frame = pd.DataFrame({role: arguments[role] for role in ("score", "treatment", "outcome")})
    frame = frame.assign(user=ids, shop=np.arange(ROWS) % 50)
    names = {role: role for role in ("score", "treatment", "outcome")}
    return cspi.Experiment.from_frame(frame, **names, unit_id="user", **roles)


@pytest.mark.parametrize("spell", [int, "u{}".format])
def test_a_stray_repeated_id_warns_with_its_rows(arguments, spell):
    ids = list(map(spell, range(ROWS)))
    assert findings(with_ids(arguments, ids))["unit ids"].status == "pass"
    ids[700] = ids[30]
    finding = findings(with_ids(arguments, ids))["unit ids"]
    assert finding.status == "warning"
    assert 'The unit id "user" is repeated in 2 rows (rows 30, 700)' in finding.message


def test_missing_ids_are_not_repeats(arguments):
    assert not complaints(with_ids(arguments, [None] * 500 + [f"u{n}" for n in range(1_500)]))


def test_rows_without_a_usable_id_are_still_checked_for_copies(arguments):
    twice = {role: values[np.arange(ROWS) // 2] for role, values in arguments.items()}
    found = complaints(with_ids(twice, ["1.23457E+18"] * ROWS))
    assert (found["blank ids"], found["copied rows"]) == ("warning", "stop")
    found = complaints(with_ids(twice, [None] * 1_500 + [f"u{n}" for n in range(500)]))
    assert found["copied rows"] == "stop"
    assert "copied rows" not in findings(with_ids(twice, range(ROWS)))


def test_widely_repeated_ids_stop_unless_each_stays_in_one_cluster(arguments):
    nested, crossed = np.arange(ROWS) % 500, np.arange(ROWS) // 4
    assert complaints(with_ids(arguments, nested)) == {"unit ids": "stop"}
    for cluster in ("user", "shop"):
        assert findings(with_ids(arguments, nested, cluster=cluster))["unit ids"].status == "pass"
    assert complaints(with_ids(arguments, crossed, cluster="shop"))["unit ids"] == "stop"


def test_a_cluster_in_both_arms_warns_with_its_rows(arguments):
    cluster = np.arange(ROWS) // 2
    arguments |= {"cluster": cluster, "treatment": cluster % 2 == 0}
    assert not complaints(arguments)
    arguments["treatment"][11] = True
    finding = findings(arguments)["clusters"]
    assert finding.status == "warning"
    assert "within 1 of the 1,000" in finding.message
    assert "rows 10, 11" in finding.message


def test_a_few_heavy_rows_warn(arguments):
    weight = np.where(np.arange(ROWS) % 100 == 7, 150.0, 1.0)
    finding = findings(arguments | {"weight": weight})["weight"]
    assert finding.status == "warning"
    assert finding.message.startswith("60% of the weight is in the heaviest 20 rows")
    assert "rows 7, 107, 207" in finding.message


def test_one_giant_cluster_warns(arguments):
    cluster = np.maximum(np.arange(ROWS) // 10, 119)
    found = complaints(arguments | {"cluster": cluster, "treatment": cluster % 2})
    assert found["weight"] == "warning"


@pytest.mark.parametrize("cause", ["outcome", "weight", "propensity"])
def test_one_row_that_makes_the_variance_is_named(arguments, cause):
    arguments |= {"weight": np.ones(ROWS), "propensity": np.full(ROWS, 0.5)}
    arguments["treatment"][42], arguments["outcome"][42] = True, 2
    arguments[cause][42] = 1e-3 if cause == "propensity" else 1e3
    finding = findings(arguments)["variance"]
    assert finding.status == "warning"
    assert "1 row (row 42)" in finding.message


@pytest.mark.parametrize("role", ["score", "outcome"])
def test_a_constant_column_stops(arguments, role):
    assert complaints(arguments | {role: np.full(ROWS, 0.1)}) == {f"{role} varies": "stop"}


@pytest.mark.parametrize(
    ("baseline", "treat_below", "who"),
    [(50, False, "no one"), (-50, False, "everyone"), (50, True, "everyone")],
)
def test_a_baseline_on_another_scale_warns(arguments, baseline, treat_below, who):
    finding = findings(arguments, baseline, goal=cspi.Goal(treat_below=treat_below))["baseline"]
    assert finding.status == "warning"
    assert f"so it treats {who}" in finding.message
    assert not complaints(arguments, 2.2)


def test_warnings_reach_the_decision(arguments):
    decision = cspi.improve(cspi.Experiment(**arguments), baseline=50, learner="linear")
    assert any("baseline 50 is far outside" in warning for warning in decision.warnings)


def test_cutoffs_warn_when_all_are_on_another_scale(arguments):
    assert complaints(arguments, 0.5, cutoffs=[30, 50, "all"]) == {"cutoffs": "warning"}
    assert not complaints(arguments, cutoffs=[1, 50])
    assert not complaints(arguments, cutoffs=["all"])


@pytest.mark.parametrize("cost", [-2, np.linspace(-1, 1, ROWS)])
def test_a_negative_cost_warns(arguments, cost):
    assert complaints(arguments | {"cost": cost}) == {"cost sign": "warning"}
    assert not complaints(arguments | {"cost": np.abs(cost)})
