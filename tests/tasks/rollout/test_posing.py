"""A stage's log of each shape, read and posed with no server."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from cspi import Rule
from cspi.errors import InputError
from cspi.inference import ramp
from cspi.policy.cutoffs import DATES, Scale
from cspi.policy.serving import ServingPlan
from cspi.tasks.config.checked import Config
from cspi.tasks.rollout.ramp.posing import pose_stage
from cspi.tasks.rollout.ramp.stage_log import read_stage_log
from cspi.tasks.rollout.serving.assigning import assign_table
from cspi.tasks.tables import Source
from tests.support.plans import ARMS, shoppers, with_sales

SETTINGS = {"data": "trial.csv", "score": "old", "treatment": "offer", "outcome": "sales"}
PLAN = ServingPlan(
    name="rollout-1/stage-1",
    unit="id",
    old=Rule(score="old", cutoff=1.0),
    new=Rule(score="old", cutoff=0.0),
    share=0.25,
    ramp_salt="ramp",
    holdout=0.3,
    holdout_salt="holdout",
)


def log_of(plan, rows=3_000, seed=0):
    units = shoppers(rows, seed).eval("home = id // 2")
    log = units.join(plan.assign(units))
    return with_sales(log, log.get("arm", np.where(log["treatment"], "mail", "none")), seed)


@pytest.fixture
def read(tmp_path):
    def run(log, plan=PLAN, clipped_at=None, **settings):
        log.to_csv(tmp_path / "log.csv", index=False)
        config = Config(SETTINGS | {"baseline": "none", "learner": "linear"} | settings)
        decision = SimpleNamespace(curve=SimpleNamespace(cap=clipped_at))
        review = SimpleNamespace(settings=dict(config), decision=decision)
        stage = pose_stage(read_stage_log(review, plan, {"data": tmp_path / "log.csv"}), plan)
        moved = ramp.contrast(stage.problem, "linear").forward
        return SimpleNamespace(gain=(moved.estimate[0, 0], moved.se[0, 0]), **vars(stage))

    return run


@pytest.mark.parametrize("cluster", [None, "home"])
def test_orders_are_combined_and_blanks_are_zero_as_in_the_review(read, cluster):
    plan = replace(PLAN, unit=cluster or "id")
    log = log_of(plan).eval("sales = sales * (sales > 0)")
    half = log.assign(sales=log["sales"].replace(0, np.nan) / 2)
    orders = pd.concat([half, half.dropna(subset="sales")])
    settings = {"unit_id": "id", "cluster": cluster}
    combined = read(orders, plan, **settings, combine="sum", missing="zero")
    assert combined.gain == pytest.approx(read(log, plan, **settings).gain)
    assert combined.doubts == ()


def test_the_cap_is_the_review_s_number_and_not_a_percentile_of_the_log(read):
    log = log_of(PLAN)
    clipped = read(log.assign(sales=log["sales"].clip(upper=0.5)))
    assert read(log, cap="99%", clipped_at=0.5).gain == pytest.approx(clipped.gain)


@pytest.mark.parametrize("size", ["count", "trials"])
def test_a_log_of_counts_reads_as_its_units_would(read, size):
    log = log_of(PLAN).eval("sales = (sales > 0) * 1")
    keys = ["plan", "old", "treatment", *["sales"] * (size == "count")]
    sums = {"n": ("id", "size")} | ({"sales": ("sales", "sum")} if size == "trials" else {})
    table = log.groupby(keys).agg(**sums).reset_index()
    by_unit, counted = read(log, **{size: "n"}), read(table, **{size: "n"})
    assert by_unit.gain == read(log).gain
    assert counted.gain == pytest.approx(by_unit.gain, rel=0.05)
    assert "no ids" in " ".join(counted.warnings)
    with pytest.raises(InputError, match="not the log of"):
        read(table, replace(PLAN, holdout=0), **{size: "n"})


def test_strata_lend_precision_and_cost_no_overlap(read):
    log = log_of(PLAN).assign(site=lambda rows: np.where(rows["member"], "north", "south"))
    log["sales"] += 5 * log["member"]
    plain = read(log.drop(columns="site"), strata=["site"])
    assert plain.gain == read(log).gain
    assert read(log, strata=["site"]).gain[1] < plain.gain[1] / 2
    assert read(log, strata=["home"]).gain[1] == pytest.approx(plain.gain[1], rel=0.1)


def test_a_log_can_raise_a_doubt(read):
    log = log_of(PLAN)
    assert read(log).doubts == ()
    assert read(log.assign(sales=log["sales"].mask(log["id"] % 4 == 0)), missing="drop").doubts


@pytest.mark.slow
def test_a_move_between_arms_is_estimated_without_bias_and_with_its_true_error(read):
    old = Rule(score="old", cutoff=-0.5, arm="call", labels=ARMS)
    plan = replace(PLAN, old=old, new=replace(old, score="new", cutoff=0.0, arm="mail"))
    cost, units = {"mail": 0.1, "call": 0.6}, shoppers(200_000, seed=99)
    before, after = (
        with_sales(units, arm := rule.assign(units))["sales"] - arm.map(cost).fillna(0)
        for rule in (plan.old, plan.new)
    )
    settings = {"treated": list(cost), "control": "none", "cost": cost}
    stages = [read(log_of(plan, 1_500, seed), plan, **settings) for seed in range(30)]
    z = np.array([(stage.gain[0] - (after - before).mean()) / stage.gain[1] for stage in stages])
    assert abs(z.mean()) < 3 / np.sqrt(len(z))
    assert 0.65 < z.std() < 1.35
    assert sum(bool(stage.doubts) for stage in stages) <= 1


@pytest.mark.parametrize("scale", [Scale(("03", "02", "01")), DATES])
def test_a_score_of_categories_or_dates_is_assigned_and_checked(read, scale, tmp_path):
    names = np.array(scale.levels or ("2024-01-01", "2024-02-01", "2024-03-01"))
    old, new = (Rule(score="old", cutoff=scale.read(name), scale=scale) for name in names[:0:-1])
    log = log_of(PLAN)
    named = log.assign(old=names[np.digitize(log["old"], [0, 1])])
    named[["id", "old"]].to_csv(tmp_path / "units.csv", index=False)
    plan = replace(PLAN, old=old, new=new)
    assigned = assign_table(Source(tmp_path / "units.csv"), plan, (), drop_missing=False)
    assert assigned.log["treatment"].tolist() == log["treatment"].tolist()
    gain, se = read(log).gain
    assert read(named, plan).gain[0] == pytest.approx(gain, abs=se / 2)
