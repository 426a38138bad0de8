"""By simulation: sound experiments are left alone, and broken ones are caught."""

from collections import Counter
from functools import cache

import numpy as np
import pandas as pd
import pytest

from cspi import Experiment
from tests.support.health import assigned, complaints, trial

pytestmark = pytest.mark.slow

ROWS = 2_000


def ninety_ten(rng):
    return trial(rng, share=0.9) | {"propensity": 0.9}


def small(rng):
    return trial(rng, rows=100) | {"propensity": 0.5}


def forty_covariates(rng):
    arguments = trial(rng, share=0.1, covariates=40)
    arguments["covariates"][:, 20:] = rng.random((ROWS, 20)) < np.geomspace(0.002, 0.5, 20)
    return arguments


def heavy_weights(rng):
    return trial(rng, share=0.1) | {"propensity": 0.1, "weight": rng.lognormal(0, 1, ROWS)}


def weights_that_undo_sampling(rng):
    arguments = trial(rng)
    chance = np.where(arguments["covariates"][:, 0] > 0, 0.3, 0.05)
    treatment = assigned(rng, chance)
    weight = np.where(treatment, 0.2 / chance, 0.8 / (1 - chance))
    return arguments | {"treatment": treatment, "weight": weight, "propensity": 0.2}


def clustered(rng, clusters):
    arguments = trial(rng)
    sizes = rng.lognormal(0, 0.7, clusters)
    cluster = rng.choice(clusters, ROWS, p=sizes / sizes.sum())
    arguments["covariates"][:, 1] = rng.normal(size=clusters)[cluster]
    arguments["score"] += rng.normal(size=clusters)[cluster]
    treatment = (rng.permutation(clusters) % 2)[cluster]
    return arguments | {"cluster": cluster, "treatment": treatment, "propensity": 0.5}


def thirty_clusters(rng):
    arguments = clustered(rng, 30)
    covariates = pd.DataFrame(arguments["covariates"], columns=list("xyz"))
    return arguments | {"covariates": covariates.assign(town=pd.Categorical(arguments["cluster"]))}


def households(rng):
    return clustered(rng, 800)


def rare_events(rng):
    return trial(rng, rows=4_000, share=0.9) | {"outcome": rng.random(4_000) < 0.01}


def text_and_blanks(rng):
    covariates = {
        "shop": pd.Categorical(rng.integers(0, 300, ROWS)),
        "region": pd.Categorical(rng.choice(list("nesw"), ROWS, p=[0.7, 0.2, 0.09, 0.01])),
        "name": pd.Categorical(np.arange(ROWS)),
        "age": np.where(rng.random(ROWS) < 0.3, np.nan, rng.integers(18, 80, ROWS)),
    }
    return trial(rng, share=0.9) | {"covariates": pd.DataFrame(covariates)}


def serving_logs(rng):
    arguments = trial(rng)
    chance = np.where(arguments["score"] >= 0.3, 0.95, 0.05)
    arguments["covariates"][:, 1] = arguments["score"] >= 0.3
    return arguments | {"treatment": assigned(rng, chance), "propensity": chance}


def known_confounding(rng):
    arguments = trial(rng)
    chance = 1 / (1 + np.exp(-(arguments["covariates"][:, 0] + arguments["score"]) / 2))
    return arguments | {"treatment": assigned(rng, chance), "propensity": chance}


def stratified(rng):
    site = rng.integers(20, size=ROWS)
    arguments = trial(rng) | {"treatment": assigned(rng, rng.uniform(0.2, 0.8, 20)[site])}
    arguments["covariates"][:, 1] += site / 5
    return arguments | {"strata": site, "outcome": arguments["outcome"] + site / 5}


def paired(rng):
    arguments, pair = trial(rng), np.arange(ROWS) // 2
    first_is_treated = rng.integers(2, size=ROWS // 2)[pair]
    arguments |= {"score": np.sort(arguments["score"]), "strata": pair}
    return arguments | {"treatment": np.arange(ROWS) % 2 == first_is_treated}


def rows_drawn_inside_clusters(rng):
    """The effect is larger in small clusters, which a comparison inside them weighs less."""
    arguments = households(rng) | {"treatment": assigned(rng, np.full(ROWS, 0.7))}
    cluster = arguments["cluster"]
    effect = 3 / np.bincount(cluster)[cluster]
    outcome = rng.normal(rng.normal(size=800)[cluster] + effect * arguments["treatment"])
    return arguments | {"outcome": outcome, "propensity": 0.7}


def whole_number_weights(rng):
    return trial(rng) | {"weight": rng.integers(50, 900, ROWS), "outcome": rng.poisson(3, ROWS)}


def dated_with_blanks(rng):
    arguments, day = trial(rng, share=0.8), np.sort(rng.integers(28, size=ROWS))
    outcome = np.where(rng.random(ROWS) < 0.05, np.nan, arguments["outcome"] + day / 10)
    frame = pd.DataFrame({"s": arguments["score"], "t": arguments["treatment"], "y": outcome})
    roles = {"score": "s", "treatment": "t", "outcome": "y", "time_column": "day"}
    return Experiment.from_frame(frame.assign(day=day), **roles, missing="drop")


def several_rows_a_unit(rng):
    arguments = trial(rng, share=0.1)
    frame = pd.DataFrame({"s": arguments["score"], "t": arguments["treatment"], "id": range(ROWS)})
    frame = frame.loc[frame.index.repeat(np.ceil(rng.lognormal(0, 1, ROWS)))]
    roles = {"score": "s", "treatment": "t", "outcome": "y", "unit_id": "id"}
    return Experiment.from_frame(frame.assign(y=rng.random(len(frame))), **roles, combine="mean")


SOUND = [
    *(ninety_ten, small, forty_covariates, heavy_weights, weights_that_undo_sampling),
    *(thirty_clusters, households, rare_events, text_and_blanks, serving_logs, known_confounding),
]
OTHER_DESIGNS = [
    *(stratified, paired, rows_drawn_inside_clusters),
    *(whole_number_weights, dated_with_blanks, several_rows_a_unit),
]


def wrong_number(rng):
    return trial(rng, share=0.42) | {"propensity": 0.5}


def wrong_number_for_households(rng):
    return households(rng) | {"propensity": 0.3}


def column_of_the_arm_received(rng):
    arguments = trial(rng, share=0.7)
    return arguments | {"propensity": np.where(arguments["treatment"], 0.7, 0.3)}


def column_with_errors_that_cancel(rng):
    return trial(rng) | {"propensity": rng.choice([0.35, 0.65], ROWS)}


def column_that_misses_the_score(rng):
    arguments = trial(rng)
    treatment = assigned(rng, np.where(arguments["score"] > 0, 0.65, 0.35))
    return arguments | {"treatment": treatment, "propensity": np.full(ROWS, 0.5)}


def score_drives_treatment(rng):
    arguments = trial(rng)
    return arguments | {"treatment": assigned(rng, 0.5 + 0.15 * arguments["score"])}


def extremes_are_treated(rng):
    arguments = trial(rng, covariates=40)
    extreme = np.abs(arguments["covariates"][:, 7]) > 0.7
    return arguments | {"treatment": assigned(rng, np.where(extreme, 0.65, 0.35))}


def shops_choose_their_arm(rng):
    shop = rng.integers(0, 200, ROWS)
    return trial(rng) | {
        "treatment": assigned(rng, rng.choice([0.15, 0.85], 200)[shop]),
        "covariates": pd.DataFrame({"shop": pd.Categorical(shop)}),
    }


def blanks_are_treated(rng):
    arguments = trial(rng)
    blank = rng.random(ROWS) < 0.4
    arguments["covariates"][blank, 1] = np.nan
    return arguments | {"treatment": assigned(rng, np.where(blank, 0.7, 0.4))}


def column_that_misses_a_covariate(rng):
    arguments = trial(rng)
    chance = rng.choice([0.3, 0.7], ROWS)
    treatment = assigned(rng, chance + 0.15 * np.sign(arguments["covariates"][:, 2]))
    return arguments | {"treatment": treatment, "propensity": chance}


def rows_chosen_inside_large_clusters(rng):
    return score_drives_treatment(rng) | {"cluster": rng.integers(0, 20, ROWS)}


BROKEN = {
    wrong_number: "sample ratio",
    wrong_number_for_households: "sample ratio",
    column_of_the_arm_received: "sample ratio",
    column_with_errors_that_cancel: "sample ratio",
    column_that_misses_the_score: "sample ratio",
    score_drives_treatment: "balance",
    extremes_are_treated: "balance",
    shops_choose_their_arm: "balance",
    blanks_are_treated: "balance",
    column_that_misses_a_covariate: "balance",
    rows_chosen_inside_large_clusters: "balance",
}


@cache
def simulate(world, replicates):
    rng = np.random.default_rng(0)
    return [complaints(world(rng), cutoffs=[0, "all"]) for _ in range(replicates)]


@pytest.mark.parametrize("world", SOUND)
def test_a_sound_experiment_is_not_stopped_and_is_seldom_warned(world):
    runs = simulate(world, 100)
    assert not [run for run in runs if "stop" in run.values()]
    assert sum(map(bool, runs)) <= 5, Counter(check for run in runs for check in run)


def test_at_most_one_sound_experiment_in_a_hundred_is_doubted():
    runs = [run for world in SOUND + OTHER_DESIGNS for run in simulate(world, 100)]
    assert not [run for run in runs if "stop" in run.values()]
    doubted = [run for run in runs if "doubt" in run.values()]
    assert len(doubted) <= len(runs) / 100, doubted


@pytest.mark.parametrize(("world", "check"), BROKEN.items())
def test_a_broken_assignment_is_stopped(world, check):
    statuses = Counter(run.get(check) for run in simulate(world, 40))
    assert statuses["stop"] >= 36, statuses
    assert not statuses[None]
