import numpy as np
import pandas as pd
import pytest

import cspi
from benchmarks.strata import SIZES, assigned, harm, precision, skewed
from cspi import pipeline
from cspi.design.question import pose


def stratified(size, seed=0, rows=4000, effect=lambda score: 0.0):
    rng = np.random.default_rng(seed)
    stratum, level, treated = assigned(size, rng, rows)
    score = rng.random(rows)
    outcome = 3 * level + treated * effect(score) + rng.normal(size=rows)
    return pd.DataFrame({"s": score, "t": treated, "y": outcome, "site": stratum + 1})


def read(frame, **settings):
    roles = {"score": "s", "treatment": "t", "outcome": "y", "strata": ["site"]}
    return cspi.Experiment.from_frame(frame, **roles | settings)


@pytest.mark.parametrize("size", SIZES)
def test_with_no_model_the_gain_is_the_stratified_difference_in_means(size):
    frame = stratified(size).assign(zero=0.0)
    means = frame.groupby(["site", "t"])["y"].mean().unstack()
    curve = cspi.gain_curve(
        read(frame, predictions=("zero", "zero")), baseline="none", cutoffs=["all"]
    )
    assert curve.gain[0] == pytest.approx((means[True] - means[False]).mean(), abs=1e-9)


@pytest.mark.parametrize("size", [2, 5, 40, 500])
def test_the_standard_error_is_that_of_the_stratified_difference(size):
    assert precision(size) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.slow
def test_a_cutoff_inside_strata_is_not_lent_its_neighbours_effect(size):
    def gain(seed):
        frame = stratified(size, seed, effect=lambda score: np.where(score >= 0.5, -1, 9))
        curve = cspi.gain_curve(read(frame), baseline="none", cutoffs=[0.5], learner="linear")
        return curve.gain[0]

    gains = [gain(seed) for seed in range(20)]
    assert abs(np.mean(gains) + 0.5) < 3.5 * np.std(gains) / 20**0.5


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.slow
def test_harm_stays_within_gamma(size):
    for result in harm(skewed, size, replicates=60, rows=2000):
        error = (result.gamma * (1 - result.gamma) / 60) ** 0.5
        assert result.harm_rate <= result.gamma + 3 * error


@pytest.mark.parametrize(
    ("size", "settings"), [(2, {}), (5, {}), (10, {}), (2, {"cluster": "home"})]
)
def test_the_critical_value_allows_for_a_level_that_cancels_in_whole_strata(size, settings):
    """On ample normal data, the critical value must be near that of the plain covariance."""
    frame = stratified(size).rename_axis("home").reset_index()
    experiment = read(pd.concat([frame] * (1 + bool(settings))), **settings)
    guarded, plain = (
        cspi.improve(
            experiment,
            baseline="none",
            method="full-band",
            learner="linear",
            options=cspi.Options(guard=guard, simulations=40_000),
        ).critical_value
        for guard in (True, False)
    )
    assert guarded == pytest.approx(plain, abs=0.01)


def test_the_split_keeps_pairs_whole_and_a_large_stratum_in_proportion():
    for size, spread in ((2, {0, 1}), (500, {0.2})):
        frame = stratified(size)
        tune = frame.index.isin(pipeline.split_rows(pose(read(frame), baseline=0.5))["tune"].rows)
        groups = [frame["site"], frame["t"]] if size > 2 else frame["site"]
        assert set(pd.Series(tune).groupby(groups).mean().round(2)) == spread


def test_a_stratum_with_one_arm_has_no_overlap():
    frame = stratified(500, effect=lambda score: 1.0)
    lone = frame["site"] == 1
    with pytest.raises(cspi.InputError, match=r"strata hold one arm only, in 500 rows.*Merge"):
        cspi.improve(
            read(frame.assign(t=frame["t"] | lone, s=frame["s"].mask(lone, frame["s"].round(1)))),
            baseline="none",
            cutoffs=[0.5, "all"],
        )
    frame = frame.assign(t=frame["t"] | lone, s=frame["s"].mask(lone, frame["s"] / 2))
    decision = cspi.improve(read(frame), baseline="none", cutoffs=[0.6, "all"], method="full-band")
    assert (decision.cutoff, decision.left_out[0].cutoff) == (0.6, -np.inf)


def test_several_columns_and_any_spelling_name_the_same_strata():
    frame = stratified(500)
    spelt = frame.assign(a=frame["site"] % 2 == 0, b=(frame["site"] // 2).map("w{}".format))
    found, expected = (
        cspi.improve(e, baseline="none") for e in (read(spelt, strata=["a", "b"]), read(frame))
    )
    assert found.tested == expected.tested
    assert found.warnings == ()


def test_strata_cannot_go_with_a_fitted_propensity():
    with pytest.raises(cspi.InputError, match='cannot be "fit"'):
        read(stratified(500), propensity="fit")
