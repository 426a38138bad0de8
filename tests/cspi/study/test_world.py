import pickle
from dataclasses import replace

import numpy as np
import pytest

import cspi
from cspi.study.replicates import Cell, Replicate
from cspi.study.synthetic import SYNTHETIC

CLUSTERED = ("clusters", "within-clusters")
CELL = Cell("full-band", True, 0.05)


def estimates(world, number):
    return Replicate(world.replicate(0, number), [CELL], "linear").estimates(CELL).overall


def test_the_truth_of_the_papers_worlds_matches_their_integrals():
    cutoffs = np.array(SYNTHETIC["dgp1"].cutoffs)
    assert SYNTHETIC["dgp1"].truth[0] == pytest.approx((4 - cutoffs**2) / 8)
    assert SYNTHETIC["dgp3"].truth[0] == pytest.approx(-(2 - cutoffs) / 16)
    dgp2 = dict(zip(SYNTHETIC["dgp2"].cutoffs, SYNTHETIC["dgp2"].truth[0], strict=True))
    assert [dgp2[-1.9], dgp2[-1.5], dgp2[1.5], dgp2[2.0]] == pytest.approx(
        [0.05, 0.25, 0.25, -0.25]
    )


@pytest.mark.parametrize("name", [name for name in SYNTHETIC if name not in CLUSTERED])
@pytest.mark.slow
def test_a_large_experiment_finds_the_truth_that_its_world_states(name):
    world = replace(SYNTHETIC[name], rows=200_000)
    evidence = estimates(world, 0)
    # Even here a narrow cutoff may lack the small arm's tail, which its own error would not show.
    se = np.maximum(evidence.se, evidence.guard.pooled_se)
    assert np.all(np.abs(evidence.estimate - world.truth) <= 4 * se)


@pytest.mark.parametrize("name", CLUSTERED)
@pytest.mark.slow
def test_a_clustered_world_has_no_effect_on_average(name):
    widest = np.array([estimates(SYNTHETIC[name], n).estimate[0, 0] for n in range(60)])
    assert abs(widest.mean()) < 3 * widest.std() / np.sqrt(len(widest))


def test_ignoring_the_heavy_weights_would_show_a_gain():
    rows = replace(SYNTHETIC["heavy-weights"], rows=100_000).replicate(0, 0).experiment
    unweighted = cspi.Experiment(score=rows.score, treatment=rows.treatment, outcome=rows.outcome)
    curve = cspi.gain_curve(unweighted, baseline="none", cutoffs=["all"], learner="linear")
    assert curve.gain[0] > 5 * curve.se[0]


def test_every_candidate_of_the_guardrail_world_gains_and_sits_exactly_at_the_margin():
    world = SYNTHETIC["guardrail"]
    assert world.truth[0].min() > 0.19
    assert world.truth[1] == pytest.approx(-world.goal.guardrails[0].margin)
    assert world.harmful.all()


def test_a_cutoff_that_gains_nothing_counts_as_harm():
    world = SYNTHETIC["dgp1"]
    assert np.array(world.cutoffs)[world.harmful].tolist() == [-2.0]


def test_a_replicate_depends_on_the_seed_the_number_and_the_world_alone():
    def first_score(name, seed, number):
        return (
            pickle.loads(pickle.dumps(SYNTHETIC[name])).replicate(seed, number).experiment.score[0]
        )

    keys = [("rare", 0, 0), ("rare", 0, 1), ("rare", 1, 0), ("revenue", 0, 0)]
    assert len({first_score(*key) for key in keys + keys}) == len(keys)
