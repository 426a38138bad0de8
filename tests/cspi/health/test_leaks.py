import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn.ensemble import RandomForestRegressor
from sklearn.tree import DecisionTreeRegressor

from cspi import Goal, Guardrail
from tests.support.health import assigned, complaints, findings, trial

ROWS = 2_000


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def with_covariate(arguments, values):
    return arguments | {"covariates": pd.DataFrame({"later": values})}


@pytest.mark.parametrize("propensity", [None, "fit", np.full(ROWS, 0.1)])
@pytest.mark.parametrize(
    "leak",
    [
        lambda treated, noise: ~treated,
        lambda treated, noise: treated * noise,
        lambda treated, noise: np.where(treated, noise, np.nan),
        lambda treated, noise: pd.Categorical(2 * treated + (noise > 0.5)),
    ],
    ids=["mirror", "dose", "blank for controls", "variant"],
)
def test_a_covariate_that_gives_away_the_treatment_stops_once(rng, leak, propensity):
    arguments = trial(rng, share=0.1) | {"propensity": propensity}
    arguments = with_covariate(arguments, leak(arguments["treatment"], rng.random(ROWS)))
    unchecked = {"balance": "warning"} if isinstance(propensity, str) else {}
    assert complaints(arguments) == {"treatment leak": "stop"} | unchecked
    assert '"later" gives away the treatment' in findings(arguments)["treatment leak"].message


def test_the_treatment_can_be_given_away_in_thirty_clusters(rng):
    cluster = np.arange(ROWS) % 30
    arguments = trial(rng) | {"cluster": cluster, "treatment": cluster < 15}
    assert complaints(with_covariate(arguments, cluster >= 15))["treatment leak"] == "stop"


@pytest.mark.parametrize(
    ("outcome", "leak"),
    [
        (lambda spend: spend, lambda spend: spend > 0),
        (lambda spend: spend > 0, lambda spend: spend),
        (lambda spend: spend == 0, lambda spend: np.where(spend > 0, "card", "no sale")),
        (lambda spend: spend, lambda spend: np.where(spend > 0, 7.0, np.nan)),
    ],
    ids=["conversion for spend", "spend for conversion", "text", "blank without a sale"],
)
def test_a_covariate_that_marks_the_events_stops(rng, outcome, leak):
    spend = (rng.random(ROWS) < 0.05) * rng.uniform(5, 50, ROWS)
    arguments = with_covariate(trial(rng) | {"outcome": outcome(spend)}, leak(spend))
    assert complaints(arguments) == {"outcome leak": "stop"}


def test_a_covariate_that_gives_away_a_guardrail_stops(rng):
    arguments = trial(rng)
    returned = rng.random(ROWS) < 0.05 + 0.02 * arguments["treatment"]
    arguments |= {"guardrails": {"returned": returned}}
    goal = Goal(guardrails=[Guardrail("returned", 0.01, lower_is_better=True)])
    assert not complaints(arguments, goal=goal)
    refund = returned * rng.uniform(19, 21, ROWS)
    finding = findings(with_covariate(arguments, refund), goal=goal)["outcome leak"]
    assert finding.status == "stop"
    assert '"later" gives away the guardrail "returned"' in finding.message


def test_the_outcome_on_another_scale_stops_even_as_the_score(rng):
    arguments = trial(rng)
    copy = np.round(np.exp(-arguments["outcome"]), 1)
    assert complaints(with_covariate(arguments, copy)) == {"outcome leak": "stop"}
    assert complaints(arguments | {"score": copy}) == {"outcome leak": "stop"}


def test_a_very_strong_covariate_from_before_the_treatment_passes(rng):
    arguments = trial(rng)
    before = arguments["outcome"] + 0.02 * rng.normal(size=ROWS)
    assert not complaints(with_covariate(arguments, before))
    subscribed = rng.random(ROWS) < 0.5
    still = subscribed ^ (rng.random(ROWS) < 0.01)
    assert not complaints(with_covariate(arguments | {"outcome": still}, subscribed))


def predictions(model, arguments, training):
    def fitted(arm):
        rows = training["treatment"] == arm
        return model.fit(training["covariates"][rows], training["outcome"][rows])

    return tuple(fitted(arm).predict(arguments["covariates"]) for arm in (False, True))


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.parametrize(
    ("model", "statuses"),
    [
        (DecisionTreeRegressor(random_state=0), {"stop"}),
        (RandomForestRegressor(20, random_state=0), {"doubt", "stop"}),
        (LGBMRegressor(verbose=-1, n_jobs=1), {"doubt", "stop"}),
    ],
    ids=["tree", "forest", "boosting"],
)
def test_in_sample_predictions_are_told_from_honest_ones(rng, model, statuses):
    arguments, earlier = trial(rng), trial(rng)
    for rows in (arguments, earlier):
        rows["outcome"] += rows["treatment"] * rows["covariates"][:, 1]
    assert not complaints(arguments | {"predictions": predictions(model, arguments, earlier)})
    seen = arguments | {"predictions": predictions(model, arguments, arguments)}
    assert complaints(seen)["predictions"] in statuses


@pytest.mark.parametrize("share_with_a_cost", [1, 0.1])
def test_a_cost_must_be_given_for_controls_too(rng, share_with_a_cost):
    arguments = trial(rng)
    cost = rng.uniform(1, 2, ROWS) * (rng.random(ROWS) < share_with_a_cost)
    assert not complaints(arguments | {"cost": cost})
    assert complaints(arguments | {"cost": cost * arguments["treatment"]}) == {"cost": "stop"}


def test_a_cost_that_falls_where_most_rows_are_treated_passes(rng):
    arguments = trial(rng)
    high = arguments["score"] > 0
    chance = np.where(high, 0.95, 0.05)
    arguments |= {"treatment": assigned(rng, chance), "propensity": chance, "cost": high * 3.0}
    assert not complaints(arguments, 0)
