import numpy as np
import pytest

from tests.support.health import complaints, findings, trial

ROWS = 2_000
EXPORTS = np.concatenate([np.arange(ROWS * part // 4) for part in (1, 2, 3, 4)])


def take(arguments, rows):
    return {name: values[rows] for name, values in arguments.items()}


def bare(rng, score, outcome):
    return {"score": score, "treatment": rng.random(ROWS) < 0.5, "outcome": outcome}


def rare_events(rng):
    return trial(rng) | {"outcome": rng.random(ROWS) < 0.05}


def ages_and_cents(rng):
    return bare(rng, rng.integers(18, 80, ROWS), rng.lognormal(4, 1, ROWS).round(2))


def tied_scores_and_events(rng):
    return bare(rng, rng.integers(0, rng.choice([5, 500, 50_000]), ROWS), rng.random(ROWS) < 0.3)


def mass_of_zeros(rng):
    active = rng.random(ROWS) < 0.3
    return bare(rng, active * rng.random(ROWS), active * rng.lognormal(3, 1, ROWS).round(2))


def households(rng):
    home = np.arange(ROWS) // 2
    shared = take(trial(rng), home)
    outcome = shared["outcome"] + rng.normal(0, 0.7, ROWS) > rng.choice([0, 2.5])
    return shared | {"outcome": outcome}


def renewals_at_list_price(rng):
    price = rng.integers(10, 400, ROWS)
    return bare(rng, price, price * (rng.random(ROWS) < 0.6))


def counts_with_a_large_effect(rng):
    arguments = bare(rng, rng.integers(0, 20, ROWS), None)
    return arguments | {
        "outcome": rng.poisson(1 + arguments["score"] + 30 * arguments["treatment"])
    }


FINE = [trial, rare_events, ages_and_cents, mass_of_zeros]
COARSE = [tied_scores_and_events, households, renewals_at_list_price, counts_with_a_large_effect]


@pytest.mark.parametrize("world", FINE)
def test_cumulative_exports_stop(world):
    stacked = take(world(np.random.default_rng(0)), EXPORTS)
    assert complaints(stacked)["copied rows"] == "stop"


@pytest.mark.parametrize("world", FINE[1:] + COARSE)
@pytest.mark.slow
def test_rows_that_repeat_by_chance_pass(world):
    rng = np.random.default_rng(0)
    assert {findings(world(rng))["copied rows"].status for _ in range(15)} == {"pass"}


def test_multiples_of_a_discounted_price_are_not_stopped():
    rng = np.random.default_rng(0)
    arguments = bare(rng, rng.integers(10, 200, ROWS), None)
    price = arguments["score"] * np.where(arguments["treatment"], 0.93, 1)
    arguments["outcome"] = price * rng.poisson(1, ROWS)
    assert findings(arguments)["copied rows"].status != "stop"


def test_a_few_copies_warn_with_their_rows():
    arguments = take(trial(np.random.default_rng(0)), np.r_[:ROWS, 30, 40, 50])
    finding = findings(arguments)["copied rows"]
    assert finding.status == "warning"
    assert "2 rows (rows 30, 2000)" in finding.message


def test_copies_inside_a_cluster_pass():
    stacked = take(trial(np.random.default_rng(0)), EXPORTS)
    assert not complaints(stacked | {"cluster": EXPORTS})
    assert complaints(stacked | {"cluster": np.arange(len(EXPORTS))})["copied rows"] == "stop"


@pytest.mark.parametrize("world", [trial, ages_and_cents])
def test_a_sample_keeps_copies_together(world, monkeypatch):
    monkeypatch.setattr("cspi.health.SAMPLE_ROWS", 400)
    finding = findings(take(world(np.random.default_rng(0)), EXPORTS))["copied rows"]
    assert finding.status == "stop"
    assert finding.message.startswith("In a sample")
