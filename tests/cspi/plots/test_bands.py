import math

import numpy as np
import pytest

import cspi
from cspi.plots.bands import MOST_BANDS, Band, score_bands


def _inside(score, band, below):
    def treated(cutoff):
        return score <= cutoff if below and math.isfinite(cutoff) else score >= cutoff

    return treated(band.wide) & ~treated(band.narrow)


@pytest.mark.parametrize("baseline", [math.inf, -math.inf, 7.5])
@pytest.mark.parametrize("below", [False, True])
@pytest.mark.parametrize("lower_is_better", [False, True])
def test_band_effects_agree_with_averaging_the_rows_of_each_band(baseline, below, lower_is_better):
    rng, rows = np.random.default_rng(1), 4000
    score = rng.lognormal(2, 1, rows).round()  # Skewed, and full of ties.
    treatment, weight, cost = rng.random(rows) < 0.3, rng.uniform(1, 3, rows), rng.random(rows)
    outcome = treatment * np.log1p(score) + rng.normal(size=rows)
    experiment = cspi.Experiment(
        score=score,
        treatment=treatment,
        outcome=outcome,
        propensity=0.3,
        weight=weight,
        cost=cost,
        predictions=(np.zeros(rows), np.zeros(rows)),
    )
    goal = cspi.Goal(treat_below=below, lower_is_better=lower_is_better)
    curve = cspi.gain_curve(experiment, baseline=baseline, goal=goal)
    today = _inside(score, Band(math.inf, baseline, 0, 0, 0), below)

    bands = score_bands(curve, np.average(today, weights=weight))

    effects = outcome * np.where(treatment, 1 / 0.3, -1 / 0.7)
    effects = (-effects if lower_is_better else effects) - cost
    members = np.array([_inside(score, band, below) for band in bands])
    assert len(bands) == MOST_BANDS
    assert (members.sum(axis=0) == 1).all()
    for band, inside in zip(bands, members, strict=True):
        share, mean = (
            np.average(inside, weights=weight),
            np.average(effects * inside, weights=weight),
        )
        spread = np.linalg.norm(weight * (effects * inside - mean)) / weight.sum()
        assert band.share == pytest.approx(share)
        assert band.effect == pytest.approx(np.average(effects[inside], weights=weight[inside]))
        assert band.se == pytest.approx(spread / share, rel=0.01)


def test_a_tie_that_holds_most_rows_is_one_band():
    rng = np.random.default_rng(0)
    score = np.where(rng.random(2000) < 0.9, 0, rng.random(2000))
    experiment = cspi.Experiment(
        score=score, treatment=rng.random(2000) < 0.5, outcome=rng.normal(size=2000)
    )
    bands = score_bands(cspi.gain_curve(experiment, baseline="none", learner="linear"), 0.0)
    assert [band.share for band in bands] == pytest.approx(
        [np.mean(score > 0), np.mean(score == 0)]
    )


@pytest.mark.parametrize(
    ("narrow", "wide", "below", "label"),
    [
        (math.inf, 50, False, "≥ 50"),
        (50, 30, False, "30 to <50"),
        (30, -math.inf, False, "< 30"),
        (math.inf, 30, True, "≤ 30"),
        (30, 50, True, ">30 to 50"),
        (50, -math.inf, True, "> 50"),
        (math.inf, -math.inf, False, "any"),
    ],
)
def test_a_label_says_which_end_belongs_to_the_band(narrow, wide, below, label):
    assert Band(narrow, wide, 0.1, 0, 0).label(below) == label
