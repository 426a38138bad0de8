from dataclasses import replace

import numpy as np
import pytest

import cspi
from benchmarks.plan_calibration import make_world, trials
from cspi import plan
from cspi.planning.outlook import advice, plan_from, rows_to_settle
from cspi.planning.rehearsal import Rehearsal
from cspi.study.replicates import Cell, Replicate, run_replicates
from cspi.study.synthetic import SYNTHETIC
from cspi.study.world import KEEP

FULL_BAND = Cell("full-band", True, 0.05)


def pilot(world, number=0, cell=FULL_BAND):
    return Replicate(world.replicate(0, number), [cell], "linear").estimates(cell)


def plan_of(shape, size, design="plain", **settings):
    experiment = make_world(shape, size, design, 4_000).replicate(0, 0).experiment
    return plan(experiment, **{"baseline": "none", "method": "full-band"} | settings)


@pytest.mark.slow
def test_forecasts_match_what_new_experiments_do():
    table = trials(192, "full-band")
    likely = table["chance"] > 0.5
    for part in (table[likely], table[~likely]):
        assert part["chance"].mean() == pytest.approx(part["adopted"].mean(), abs=0.15)
    assert table["adopted"][likely].mean() > 0.7
    assert table["gain"].mean() == pytest.approx(table["gained"].mean(), rel=0.3)


@pytest.mark.parametrize("design", ["weights", "goal"])
@pytest.mark.slow
def test_a_pilot_that_leaves_no_doubt_forecasts_each_methods_true_power(design):
    cells = [Cell("cspi-mt", True, 0.05), FULL_BAND, Cell("hcpi-t", False, 0.05)]
    world = make_world("rising", 0.2, design, 1_500)
    large = Replicate(replace(world, rows=300_000).replicate(0, 0), cells, "linear")
    adopted = run_replicates(world, cells, range(120), learner="linear", seed=1) != KEEP
    for cell, power in zip(cells, adopted.mean(axis=0), strict=True):
        chance, _ = Rehearsal.of(large.estimates(cell)).outlook(1_500 / 300_000, 300)
        assert chance == pytest.approx(power, abs=0.16), cell


@pytest.mark.parametrize("name", ["no-effect", "rare", "clusters"])
@pytest.mark.slow
def test_pilots_of_a_useless_treatment_do_not_promise_success(name):
    rehearsals = [Rehearsal.of(pilot(SYNTHETIC[name], number)) for number in range(25)]
    chances = [rehearsal.outlook(10, 60)[0] for rehearsal in rehearsals]
    assert np.median(chances) < 0.3
    assert np.mean(np.array(chances) > 0.8) <= 0.12


@pytest.mark.slow
def test_the_settling_size_has_about_the_power_that_it_states():
    result = plan_of("rising", 0.5)
    (outlook,) = [one for one in result.outlooks if one.rows == result.rows_to_settle]
    assert outlook.chance_low < 0.8 < outlook.chance_high
    assert outlook.chance == pytest.approx(0.8, abs=0.1)
    assert f"{result.rows_to_settle:,} rows" in repr(result)


def test_a_harmful_treatment_is_settled_by_no_size():
    result = plan_of("harmful", 0.5, sizes=[1_000_000])
    assert result.rows_to_settle is None
    assert result.advice == advice(None)
    assert result.outlooks[0].gain < 0.002


@pytest.mark.slow
def test_a_goal_that_cannot_be_met_is_settled_by_no_size():
    assert plan_of("flat", 1, sizes=[4_000]).outlooks[0].chance > 0.99
    assert plan_of("flat", 1, sizes=[4_000], goal=cspi.Goal(min_gain=0.7)).rows_to_settle is None
    strict = cspi.Goal(guardrails=[cspi.Guardrail("rail", margin=0)])
    assert (
        plan_of("flat", 1, "goal", sizes=[4_000], cutoffs=[0], goal=strict).rows_to_settle is None
    )


def test_with_no_cutoff_to_test_nothing_is_promised():
    result = plan_of("flat", 1, cutoffs=[5], sizes=[100_000])
    assert (result.rows_to_settle, result.outlooks[0].chance_high) == (None, 0)


def test_the_quick_answer_is_the_plans():
    estimates = pilot(SYNTHETIC["dgp1"], cell=Cell("cspi", True, 0.05))
    quick = rows_to_settle(estimates, 10_000)
    assert quick is not None
    assert quick == plan_from(estimates, 10_000, sizes=[100]).rows_to_settle


@pytest.mark.parametrize("sizes", [[], [0], [100.5], [float("nan")], "100", 100, range(10, 99)])
def test_bad_sizes_are_refused(sizes):
    with pytest.raises(cspi.InputError, match="size"):
        plan_of("flat", 1, sizes=sizes)
