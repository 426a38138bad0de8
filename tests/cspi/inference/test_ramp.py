import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from benchmarks.loop_simulation import ramp_ends
from cspi import Experiment, Goal, Guardrail
from cspi.design.question import pose
from cspi.inference import ramp

FIRST = ramp.Occasion(stage=0, stages=4, check=1, gamma=0.05, promised_gain=0.3)
LAST_STEP = replace(FIRST, stage=2)


def contrast(effect, *, rows=8_000, old=0.75, new=0.25, guardrail=None, **goal):
    """Half of the units have the new cutoff. `guardrail` makes one from the treatment and noise."""
    rng = np.random.default_rng(0)
    score, sign = rng.random(rows), -1 if goal.get("treat_below") else 1
    propensity = 0.5 * (sign * score >= sign * old) + 0.5 * (sign * score >= sign * new)
    treated = rng.random(rows) < propensity
    others = {"other": guardrail(treated, rng.normal(size=rows))} if guardrail else {}
    experiment = Experiment(
        score=score,
        treatment=treated,
        outcome=effect * treated + rng.normal(size=rows),
        propensity=propensity,
        guardrails=others,
    )
    goal = Goal(guardrails=[Guardrail(name, 0.1) for name in others], **goal)
    problem = pose(experiment, baseline=old, cutoffs=[new], method="full-band", goal=goal)
    return ramp.contrast(problem, "linear")


@pytest.mark.parametrize(
    ("settings", "gain"),
    [
        ({}, 0.5),
        ({"old": 0.25, "new": 0.75}, -0.5),
        ({"treat_below": True}, -0.5),
        ({"lower_is_better": True}, -0.5),
    ],
)
def test_the_bounds_hold_the_true_gain_whichever_way_the_cutoff_moves(settings, gain):
    verdict, (reading,) = ramp.judge(contrast(1.0, **settings), FIRST)
    assert gain - 0.15 < reading.lower_bound < gain < reading.upper_bound < gain + 0.15
    assert verdict == ("advance" if gain > 0 else "rollback")


@pytest.mark.parametrize("check", [1, 2, 10])
def test_each_check_has_its_part_of_gamma(check):
    evidence = contrast(0.0)
    _, (reading,) = ramp.judge(evidence, replace(FIRST, check=check))
    se, part = evidence.forward.se[0, 0], 0.05 / (check * (check + 1))
    assert (reading.estimate - reading.lower_bound) / se == pytest.approx(norm.isf(part), rel=0.02)
    above = (reading.upper_bound - reading.estimate) / se
    assert above == pytest.approx(norm.isf(part / 4), rel=0.02)


def test_only_the_last_step_needs_the_gain_shown_again():
    useless = contrast(0.0)
    assert [ramp.judge(useless, at)[0] for at in (FIRST, LAST_STEP)] == ["advance", "hold"]


def test_a_shown_loss_is_rolled_back_even_if_it_is_small_enough_to_advance():
    verdict, (reading,) = ramp.judge(contrast(-0.3), FIRST)
    assert (verdict, reading.cleared) == ("rollback", True)


def test_there_is_no_stage_after_the_last():
    assert ramp.judge(contrast(1.0), replace(FIRST, stage=3))[0] == "hold"


@pytest.mark.parametrize(("effect", "verdict"), [(0, "advance"), (-0.2, "hold"), (-1, "rollback")])
def test_a_guardrail_is_held_to_its_margin(effect, verdict):
    evidence = contrast(1.0, guardrail=lambda treated, noise: effect * treated + noise)
    assert ramp.judge(evidence, FIRST)[0] == verdict


@pytest.mark.parametrize(("effect", "verdict"), [(1, "hold"), (-1, "rollback")])
def test_a_guardrail_with_few_events_stops_an_advance_but_not_a_rollback(effect, verdict):
    evidence = contrast(effect, guardrail=lambda treated, noise: (noise > 3.3) * 1.0)
    found, (_, guardrail) = ramp.judge(evidence, FIRST)
    assert (found, guardrail.lower_bound) == (verdict, None)


def test_too_few_rows_hold():
    verdict, (reading,) = ramp.judge(contrast(-9.0, rows=24), FIRST)
    assert (verdict, reading.estimate) == ("hold", None)


@pytest.mark.slow
def test_over_repeated_checks_a_useless_cutoff_is_rarely_completed_or_rolled_back():
    ends, limit = ramp_ends(0.0, None, 60), 0.05 + 2 * math.sqrt(0.05 * 0.95 / 60)
    assert ends.get(("complete", 1.0), 0) <= limit
    assert sum(share for (end, _), share in ends.items() if end == "rollback") <= limit


@pytest.mark.slow
def test_a_good_cutoff_completes_and_a_harmful_one_is_rolled_back():
    assert ramp_ends(0.1, None, 30)["complete", 1.0] >= 0.9
    assert ramp_ends(-0.3, None, 30)["rollback", 0.05] >= 0.9
