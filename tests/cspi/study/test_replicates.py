import math
from dataclasses import replace

import numpy as np
import pytest

import cspi
from cspi.inference.methods import METHODS
from cspi.study.replicates import Cell, cells_of, run_replicates
from cspi.study.summary import summarise
from cspi.study.synthetic import SYNTHETIC
from cspi.study.world import KEEP


def quick(name):
    world = SYNTHETIC[name]
    return replace(world, options=replace(world.options, simulations=1_000))


def measure(name, cells, replicates):
    world = quick(name)
    choices = run_replicates(world, cells, range(replicates), learner="linear", seed=0)
    return dict(zip(cells, summarise(world, cells, choices), strict=True))


@pytest.mark.parametrize(
    ("name", "learner", "replicates"),
    [
        ("dgp2", "linear", 2),
        ("dgp3", "lightgbm", 1),
        ("within-clusters", "linear", 2),
        ("confounded", "linear", 1),
        ("guardrail", "linear", 2),
    ],
)
@pytest.mark.slow
def test_shared_fits_give_the_cutoff_that_improve_gives(name, learner, replicates):
    world = quick(name)
    cells = cells_of(world, list(METHODS), [True, False], [0.1, 0.45])
    choices = run_replicates(world, cells, range(replicates), learner=learner, seed=0)
    assert len(np.unique(choices)) > 1

    for number, chosen in enumerate(choices):
        problem = world.replicate(0, number)
        for cell, position in zip(cells, chosen, strict=True):
            decision = cspi.improve(
                problem.experiment,
                baseline=world.baseline,
                gamma=cell.gamma,
                method=cell.method,
                cutoffs=world.cutoffs,
                learner=learner,
                seed=problem.question.seed,
                goal=world.goal,
                options=replace(world.options, guard=cell.guard),
            )
            expected = world.baseline if position == KEEP else world.cutoffs[int(position)]
            assert decision.cutoff == expected, cell


@pytest.mark.slow
def test_a_choice_does_not_depend_on_the_batch_or_on_the_other_cells():
    world = quick("dgp3")
    cells = cells_of(world, ["cspi-mt", "full-band", "naive"], [True, False], [0.45])
    whole = run_replicates(world, cells, range(8), learner="linear", seed=0)
    for at, cell in enumerate(cells):
        alone = run_replicates(world, [cell], range(3, 8), learner="linear", seed=0)
        assert alone[:, 0].tolist() == whole[3:, at].tolist()


def test_methods_that_mean_nothing_in_a_world_are_left_out():
    cells = cells_of(SYNTHETIC["rare"], ["oracle", "hcpi-finite", "naive", "cspi"], [True], [0.05])
    assert cells == [Cell("naive", False, 0.05), Cell("cspi", True, 0.05)]


@pytest.mark.parametrize(
    "name", ["rare", "cost", "varying-propensity", "few-treated", "varying-cost"]
)
@pytest.mark.slow
def test_the_plain_band_breaks_gamma_where_the_guarded_band_holds(name):
    guarded, plain, replicates = Cell("full-band", True, 0.05), Cell("full-band", False, 0.05), 150
    results = measure(name, [guarded, plain], replicates)
    assert results[plain].harm_rate > 0.2
    assert results[guarded].harm_rate <= 0.05 + 3 * math.sqrt(0.05 * 0.95 / replicates)


@pytest.mark.parametrize(
    ("name", "method"), [("deep-discount", "full-band"), ("small-holdout", "cspi-mt")]
)
@pytest.mark.slow
def test_the_guard_holds_when_the_controls_make_fewer_and_larger_purchases(name, method):
    guarded, plain, replicates = Cell(method, True, 0.05), Cell(method, False, 0.05), 200
    results = measure(name, [guarded, plain], replicates)
    allowed = 0.05 + 3 * math.sqrt(0.05 * 0.95 / replicates)
    assert results[guarded].harm_rate <= allowed < results[plain].harm_rate


@pytest.mark.slow
def test_the_guarded_methods_hold_gamma_on_average_over_the_small_hard_worlds():
    names = ("small-arm", "middle-baseline", "heavy-weights", "clusters", "guardrail")
    cells = [Cell(method, True, 0.2) for method in ("cspi", "cspi-mt", "full-band")]
    by_world = [measure(name, cells, 50) for name in names]
    for cell in cells:
        harm = np.mean([results[cell].harm_rate for results in by_world])
        assert 0 < harm <= 0.2 + 3 * math.sqrt(0.2 * 0.8 / 250)


@pytest.mark.slow
def test_dgp2_gives_the_gains_of_an_independent_prototype():
    reference = {"hcpi-t": 0.058, "cspi-mt": 0.152, "full-band": 0.206, "oracle": 0.234}
    cells = [Cell(method, False, 0.05) for method in reference]
    for cell, result in measure("dgp2", cells, 150).items():
        assert abs(result.gain - reference[cell.method]) < 3 * result.gain_se, cell


def test_a_summary_counts_a_keep_as_no_gain_and_no_harm():
    world = SYNTHETIC["dgp1"]
    best, useless = world.cutoffs.index(0.0), world.cutoffs.index(-2.0)
    choices = np.array([[best], [best], [useless], [KEEP]])
    (result,) = summarise(world, [Cell("cspi", True, 0.05)], choices)
    assert (result.pass_rate, result.gain, result.harm_rate) == pytest.approx((0.75, 0.25, 0.25))
    assert (result.harm_rate_se, result.gain_se) == pytest.approx((0.25, 0.25 / math.sqrt(3)))
