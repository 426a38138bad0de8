import math

import numpy as np
import pytest

import cspi
from cspi.settings import METHOD_NAMES
from tests.support.experiments import trial

CUTOFFS = ["all", *np.arange(-1.5, 2, 0.5), "none"]


def decide(arguments, **settings):
    defaults = {"baseline": "none", "cutoffs": CUTOFFS, "learner": "linear"}
    return cspi.improve(cspi.Experiment(**arguments), **defaults | settings)


def clear(**settings):
    """An experiment so precise that the best cutoff, zero, is beyond doubt."""
    return trial(rows=12_000, noise=0.3, **settings)


@pytest.mark.parametrize("method", METHOD_NAMES)
@pytest.mark.parametrize(
    ("baseline", "gain"), [(math.inf, 0.5), (-math.inf, 0.5), (1.5, 9 / 32), (-1.5, 9 / 32)]
)
def test_every_method_finds_a_clear_gain_from_any_baseline(method, baseline, gain):
    decision = decide(clear(), method=method, baseline=baseline, options=cspi.Options(scale=3))
    assert decision.adopted
    assert abs(decision.cutoff) <= (0.5 if method.startswith("hcpi") else 0)
    assert decision.gain == pytest.approx(gain - decision.cutoff**2 / 8, abs=0.03)
    assert decision.guaranteed == (method != "naive")
    assert decision.lower_bound is None if method == "naive" else 0 < decision.lower_bound < gain


@pytest.mark.parametrize("method", ["cspi", "cspi-mt", "full-band", "hcpi-t"])
def test_the_best_cutoff_is_kept_with_a_reason(method):
    decision = decide(clear(), method=method, baseline=0)
    assert (decision.adopted, decision.cutoff, decision.gain) == (False, 0, 0)
    assert decision.reason.startswith("Keep treating those with score >= 0. No cutoff was shown")


def test_a_keep_by_naive_claims_no_test():
    decision = decide(trial(), method="naive", goal=cspi.Goal(min_gain=100))
    assert not decision.adopted
    assert "not tested" in decision.reason
    assert "confidence" not in decision.reason


def test_naive_says_that_it_has_no_guarantee():
    decision = decide(trial(), method="naive")
    assert "no guarantee" in decision.warnings[0]
    assert "confidence" not in decision.reason


@pytest.mark.parametrize("method", METHOD_NAMES)
@pytest.mark.parametrize("guard", [True, False])
def test_cutoffs_that_move_nothing_or_the_same_rows_neither_crash_nor_pass(method, guard):
    arguments = clear()
    arguments["score"] = arguments["score"].round()
    options = cspi.Options(guard=guard, scale=3)
    decision = decide(arguments, method=method, cutoffs=[7, 0.2, 0.7, 0.7, "none"], options=options)
    assert decision.cutoff == 0.7
    assert [(item.cutoff, item.reason) for item in decision.left_out] == [(7, "moves no row")]
    assert np.isfinite([bound.lower_bound for bound in decision.tested]).all()
    assert not decide(arguments, method=method, cutoffs=[7], options=options).adopted


def test_the_choice_among_passing_cutoffs_uses_all_rows():
    overruled = 0
    for seed in range(12):
        decision = decide(trial(seed=seed, noise=2), cutoffs=np.arange(-2, 2, 0.1))
        passed = [bound for bound in decision.tested if bound.passed]
        overall = dict(zip(decision.curve.cutoffs, decision.curve.gain, strict=True))
        assert decision.gain == max(overall[bound.cutoff] for bound in passed)
        overruled += decision.cutoff != max(passed, key=lambda bound: bound.estimate).cutoff
    assert overruled


def test_one_seed_gives_one_decision_whatever_the_global_state():
    arguments = trial()
    first = decide(arguments, learner="lightgbm", seed=4)
    np.random.seed(1)  # noqa: NPY002
    assert decide(arguments, learner="lightgbm", seed=4) == first
    assert decide(arguments, learner="lightgbm", seed=5) != first


def test_lower_is_better_mirrors_the_outcome():
    arguments = trial()
    mirrored = decide(
        arguments | {"outcome": -arguments["outcome"]}, goal=cspi.Goal(lower_is_better=True)
    )
    plain = decide(arguments)
    assert (mirrored.cutoff, mirrored.lower_bound) == pytest.approx(
        (plain.cutoff, plain.lower_bound)
    )


def test_treating_below_mirrors_the_score():
    arguments = trial(effect=lambda score: score - 1)
    below = cspi.Goal(treat_below=True)
    mirrored = decide(arguments | {"score": -arguments["score"]}, goal=below, cutoffs=None)
    plain = decide(arguments, cutoffs=None)
    assert (-mirrored.cutoff, mirrored.gain) == pytest.approx((plain.cutoff, plain.gain))
    assert (mirrored.treats(-arguments["score"]) == plain.treats(arguments["score"])).all()
    assert "score <= -" in mirrored.reason


@pytest.mark.parametrize("as_column", [False, True])
def test_a_cost_moves_the_cutoff_to_where_treatment_pays(as_column):
    cost = np.random.default_rng(1).uniform(0.5, 1.5, 12_000) if as_column else 1.0
    decision = decide(clear() | {"cost": cost})
    assert decision.cutoff == 1
    assert decision.gain == pytest.approx(1 / 8, abs=0.015)
    assert "net of cost" in decision.reason


def test_a_gain_must_be_shown_to_exceed_the_least_worth_a_change():
    assert decide(clear(), goal=cspi.Goal(min_gain=0.4)).lower_bound > 0.4
    kept = decide(clear(), goal=cspi.Goal(min_gain=0.55))
    assert not kept.adopted
    assert "gain more than 0.550" in kept.reason


def test_the_cap_limits_the_weighted_share_treated():
    arguments, capped = clear(), cspi.Goal(max_share=0.3)
    assert decide(arguments, goal=capped).cutoff == 1
    heavy_top = np.where(arguments["score"] > 1, 2.0, 1.0)
    decision = decide(arguments | {"weight": heavy_top}, goal=capped)
    assert decision.cutoff == 1.5
    assert decision.treated_share == pytest.approx(0.2, abs=0.015)


def test_a_baseline_over_the_cap_is_pointed_out():
    decision = decide(clear(), baseline=0, goal=cspi.Goal(max_share=0.3))
    assert not decision.adopted
    assert any("itself over the max_share" in warning for warning in decision.warnings)


@pytest.mark.parametrize("method", ["cspi", "cspi-mt", "full-band", "hcpi-t"])
def test_a_guardrail_holds_the_cutoff_back(method):
    arguments = clear()
    noise = np.random.default_rng(1).normal(0, 0.3, 12_000)
    arguments["guardrails"] = {"complaints": arguments["treatment"] + noise}

    def with_margin(margin):
        guardrail = cspi.Guardrail("complaints", margin, lower_is_better=True)
        return decide(arguments, method=method, goal=cspi.Goal(guardrails=[guardrail]))

    # Each unit treated adds one complaint, and the cutoff 1 treats a quarter of them.
    assert with_margin(0.31).cutoff == 1
    assert with_margin(0.31).critical_value > 1.8
    assert not with_margin(0.05).adopted
    assert "guardrail 'complaints' may worsen" in with_margin(0.05).reason


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"gamma": 5}, "gamma is 5; it must be above 0 and below 0.5"),
        ({"gamma": 0.95, "seed": -1}, "2 problems"),
        ({"baseline": math.nan}, "baseline is nan"),
        ({"method": "cspi_mt"}, "one of cspi-mt, cspi, full-band"),
        ({"method": "hcpi-finite"}, "needs the setting scale"),
        ({"learner": "xgboost"}, "learner is 'xgboost'"),
        ({"cutoffs": []}, "cutoffs is empty"),
        ({"cutoffs": "30"}, "must be a list"),
        ({"cutoffs": range(10**12)}, "limit of 1,000"),
        ({"cutoffs": range(500), "options": cspi.Options(simulations=10**6)}, "limit of 200,"),
        ({"goal": cspi.Goal(guardrails=[cspi.Guardrail("x", 1)])}, "'x' is not in the experiment"),
    ],
)
def test_a_bad_setting_is_named_with_its_rule(settings, message):
    with pytest.raises(cspi.InputError, match=message):
        decide(trial(rows=300), **settings)


def test_a_guardrail_without_a_margin_is_not_silently_ignored():
    with pytest.raises(cspi.InputError, match="'visits' has 0 margins"):
        decide(trial() | {"guardrails": {"visits": np.arange(4000)}})


@pytest.mark.parametrize(
    "build",
    [
        lambda: cspi.Options(folds=1),
        lambda: cspi.Options(simulations=10**9),
        lambda: cspi.Options(tune_share=20),
        lambda: cspi.Options(guard="no"),
        lambda: cspi.Goal(min_gain=-1),
        lambda: cspi.Guardrail("visits", -0.1),
    ],
)
def test_goals_and_options_check_themselves(build):
    with pytest.raises(cspi.InputError, match="it must be"):
        build()
