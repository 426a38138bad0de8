"""An experiment that would mislead is doubted, and the setting that the doubt names mends it."""

import numpy as np
import pytest

import cspi
from cspi.design.question import pose
from cspi.health import examine
from tests.support.designs import DESIGNS, experiment, ramp, sites, unanswered

COMMONEST = ("ramp", "sites", "orders", "blank spend", "late score", "totals")


def doubts(rows):
    findings = examine(pose(rows, baseline="none", cutoffs=["all"]))
    return {finding.code: finding.message for finding in findings if finding.status == "doubt"}


@pytest.mark.parametrize("name", DESIGNS)
@pytest.mark.slow
def test_a_misleading_design_is_doubted_for_its_own_fault(name):
    """With a doubt in 95% of draws, at most 5% can be adopted without one."""
    design, rng = DESIGNS[name], np.random.default_rng(0)
    draws = 200 if name in COMMONEST else 20
    found = [doubts(experiment(design.draw(rng), design.tried)) for _ in range(draws)]
    assert sum(design.code in codes for codes in found) >= 0.95 * draws


@pytest.mark.parametrize("name", [name for name in DESIGNS if DESIGNS[name].right])
@pytest.mark.slow
def test_the_right_settings_are_unbiased_and_the_doubt_names_them(name):
    design, rng = DESIGNS[name], np.random.default_rng(0)
    doubt = doubts(experiment(design.draw(rng), design.tried))[design.code]
    assert all(key in doubt for key in design.right if design.right[key] != design.tried.get(key))
    assert design.code not in doubts(experiment(design.draw(rng), design.right))

    asked = {"baseline": "none", "cutoffs": ["all"], "learner": "linear"}
    gains = [
        cspi.gain_curve(experiment(design.draw(rng), design.right), **asked).gain[0]
        for _ in range(40)
    ]
    assert np.mean(gains) == pytest.approx(design.gain, abs=3 * np.std(gains, ddof=1) / 40**0.5)


def test_a_doubt_stands_beside_the_adoption():
    rows = experiment(ramp(np.random.default_rng(0)), {"time_column": "day"})
    decision = cspi.improve(rows, baseline="none", method="full-band", learner="linear")
    assert decision.adopted
    assert 'strata = ["day"]' in decision.doubts[0]
    assert f"Doubt: {decision.doubts[0]}" in repr(decision)


@pytest.mark.parametrize("order", [["arm"], ["value"], ["day", "arm"], ["arm", "value"], ["score"]])
def test_sorting_a_sound_table_raises_no_doubt(order):
    table = ramp(np.random.default_rng(0), shares=(0.3, 0.3))
    table["value"] |= table["arm"] & (table.index % 5 == 0)
    assert not doubts(experiment(table.sort_values(order), {}))


def test_blocks_with_one_treated_share_may_be_named_as_the_cluster():
    rng = np.random.default_rng(0)
    assert not doubts(experiment(sites(rng, shares=(0.5, 0.5)), {"cluster": "site"}))


def test_a_covariate_that_explains_the_clusters_shares_leaves_no_doubt_of_a_fitted_propensity():
    table = sites(np.random.default_rng(0))
    table["kind"] = table.groupby("site")["arm"].transform("mean")
    settings = {"cluster": "site", "propensity": "fit", "covariates": ["kind"]}
    assert not doubts(experiment(table, settings))


def test_a_few_rows_lost_from_one_arm_are_doubted_and_no_remedy_hides_them():
    table = ramp(np.random.default_rng(0), units=200_000, shares=(0.5, 0.5))
    lost = (table["arm"] == 1) & (table["value"] == 0) & (table.index % 25 == 0)
    doubt = doubts(experiment(table[~lost], {"propensity": 0.5}))["ratio_off_number"]
    assert "Look for the lost rows" in doubt
    assert "fit" not in doubt
    assert "leave it out" not in doubt


def test_a_guardrail_that_is_filled_unequally_is_doubted_by_name():
    rng = np.random.default_rng(0)
    table = unanswered(rng).rename(columns={"value": "rating"})
    table["value"] = rng.normal(size=len(table))
    rows = experiment(table, {"missing": "zero", "guardrails": ["rating"]})
    goal = cspi.Goal(guardrails=[cspi.Guardrail("rating", 0.1)])
    (doubt,) = cspi.improve(rows, baseline="none", goal=goal, learner="linear").doubts
    assert doubt.startswith('The guardrail "rating" was blank for')
