import hashlib
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from cspi import Rule
from cspi.policy.serving import ServingPlan, places
from tests.support.plans import ARMS, learnt_decision, shoppers, with_cutoffs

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


def plan_of(kind):
    mail = Rule(score="old", cutoff=0.3, arm="mail", labels=ARMS)
    cutoffs = with_cutoffs(PLAN, 0.3, -0.3, "old", treat_below=True)
    if kind == "halted":
        everyone = replace(mail, cutoff=-math.inf)
        return ServingPlan(name="halt-all", unit="id", old=everyone, new=everyone, halted=True)
    if kind == "learnt":
        return replace(PLAN, old=mail, new=learnt_decision().rule)
    return {
        "cutoffs": cutoffs,
        "challenger": replace(cutoffs, new=Rule(score="new", cutoff=0.0, treat_below=True)),
        "arms": replace(PLAN, old=mail, new=replace(mail, cutoff=-0.3, arm="call")),
    }[kind]


@pytest.mark.parametrize("kind", ["cutoffs", "challenger", "arms", "learnt", "halted"])
def test_one_unit_gets_exactly_what_it_gets_in_a_batch(kind):
    plan, units = plan_of(kind), shoppers(400, seed=1).astype(object)
    units.loc[:5, "town"] = ["Oban", " AYR ", "", 7, True, None]
    units.loc[:4, "age"] = [None, "41", 1e300, "n/a", 10**30]
    units.loc[:1, "old"] = ["0.3", 1]
    batch = plan.assign(units)
    answers = [plan.answer(unit["id"], unit) for unit in units.to_dict("records")]
    one_by_one = pd.DataFrame(answers).rename(columns={"treated": "treatment"})
    for name in batch.columns.intersection(one_by_one.columns):
        assert one_by_one[name].tolist() == batch[name].tolist(), name
    if plan.chance_columns:
        assert list(map(list, one_by_one["chances"])) == batch[plan.chance_columns].values.tolist()
    if not plan.halted:
        assert one_by_one["score"].tolist() == plan.new.rank(units)[0].tolist()


@pytest.mark.parametrize(
    ("unit_id", "values", "fault"),
    [
        (None, {"score": 1}, "id"),
        (1.2345678901234568e18, {"score": 1}, "id"),
        (1, {}, "column 'score'"),
        *((1, {"score": bad}, "finite") for bad in (None, "high", math.inf, 10**400, [1], {})),
    ],
)
def test_one_unit_is_refused_as_in_a_batch(unit_id, values, fault):
    with pytest.raises(ValueError, match=fault):
        PLAN.answer(unit_id, values)


def test_each_arm_is_given_as_often_as_its_logged_chance_says():
    plan, units = plan_of("arms"), pd.DataFrame({"id": UNITS["id"], "old": UNITS["score"] - 0.5})
    log = plan.assign(units)
    given = pd.get_dummies(log["arm"])[list(ARMS)].groupby(units["old"]).mean().to_numpy()
    logged = log[plan.chance_columns].groupby(units["old"]).mean().to_numpy()
    by_rules = np.array([[1, 0, 0], [0.75, 0, 0.25], [0, 0.75, 0.25]])
    assert logged == pytest.approx(0.2 / 3 + 0.8 * by_rules)
    assert given == pytest.approx(logged, abs=0.015)
    assert log["propensity"].to_numpy() == pytest.approx(1 - log["propensity_none"])
