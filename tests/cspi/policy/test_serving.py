import hashlib
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cspi import Rule
from cspi.policy.serving import ServingPlan, places
from tests.support.plans import with_cutoffs

PLAN = ServingPlan(
    name="plan",
    unit="id",
    old=Rule(score="score", cutoff=0.75),
    new=Rule(score="score", cutoff=0.25),
    share=0.25,
    ramp_salt="ramp",
    holdout=0.2,
    holdout_salt="holdout",
)
UNITS = pd.DataFrame({"id": range(30_000), "score": np.tile([0.1, 0.5, 0.9], 10_000)})


def test_a_place_is_the_documented_hash():
    digest = hashlib.sha256("salt:é12".encode()).hexdigest()
    assert places(["é12"], "salt").tolist() == [(int(digest, 16) >> 203) / 2**53]


@pytest.mark.parametrize(("old", "new", "between"), [(0.75, 0.25, 0.3), (0.25, 0.75, 0.7)])
def test_the_propensity_is_the_share_that_is_treated(old, new, between):
    by_score = with_cutoffs(PLAN, old, new).assign(UNITS).groupby(UNITS["score"])
    assert by_score["propensity"].mean().tolist() == pytest.approx([0.1, between, 0.9])
    assert by_score["treatment"].mean().tolist() == pytest.approx([0.1, between, 0.9], abs=0.015)


def test_a_unit_stays_in_as_the_share_grows():
    before = np.zeros(len(UNITS), dtype=bool)
    for share in (0.05, 0.25, 0.5, 1.0):
        inside = replace(PLAN, share=share, holdout=0).assign(UNITS)["group"] == "candidate"
        assert inside[before].all()
        assert inside.mean() == pytest.approx(share, abs=0.01)
        before = inside


def test_the_holdout_is_independent_of_the_ramp():
    ramped = replace(PLAN, holdout=0).assign(UNITS)["group"] == "candidate"
    held_out = PLAN.assign(UNITS)["group"] == "holdout"
    assert abs(np.corrcoef(ramped, held_out)[0, 1]) < 3 / math.sqrt(len(UNITS))


@pytest.mark.parametrize("treat_below", [False, True])
@pytest.mark.parametrize("cutoff", [0.5, math.inf, -math.inf])
def test_a_plain_plan_treats_as_the_review_counted_and_needs_no_ids(cutoff, treat_below):
    plan = with_cutoffs(replace(PLAN, share=0, holdout=0), cutoff, 0.25, treat_below=treat_below)
    assigned = plan.assign(UNITS[["score"]].head(3))
    expected = plan.old.treats([0.1, 0.5, 0.9]).tolist()
    assert assigned["treatment"].tolist() == assigned["propensity"].tolist() == expected


@pytest.mark.parametrize("spell", [float, str, " {} ".format, "{}.0".format])
def test_an_id_has_one_place_however_it_is_typed(spell):
    units = UNITS.head(200)
    assert PLAN.assign(units.assign(id=units["id"].map(spell))).equals(PLAN.assign(units))


@pytest.mark.parametrize("score", [math.nan, None, math.inf, "", "high", pd.NA])
def test_a_missing_score_is_refused_even_when_everyone_is_treated(score):
    everyone = with_cutoffs(PLAN, -math.inf, -math.inf)
    with pytest.raises(ValueError, match=r"'score' is missing.*position 1"):
        everyone.assign(pd.DataFrame({"id": [1, 2], "score": [0.5, score]}))


@pytest.mark.parametrize("unit", [None, math.nan, pd.NA, " ", 1.2345678901234568e18, "1.23E+18"])
def test_a_missing_or_rounded_id_is_refused(unit):
    with pytest.raises(ValueError, match=r"'id' is missing.*position 1"):
        PLAN.assign(pd.DataFrame({"id": [1, unit], "score": 0.5}))


@pytest.mark.parametrize("dtype", ["float32", "Float32"])
def test_a_single_precision_score_ties_with_its_cutoff_as_in_a_review(dtype):
    rule = Rule(score="s", cutoff=0.7)
    plan = ServingPlan(name="p", unit="id", old=rule, new=rule)
    units = pd.DataFrame({"s": [0.6, 0.7, 0.8]}, dtype=dtype)
    assert plan.assign(units)["treatment"].tolist() == [0, 1, 1]
