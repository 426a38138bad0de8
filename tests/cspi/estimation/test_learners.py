import lightgbm
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import cspi
from cspi.estimation.nuisance.quality import Quality, out_of_fold_quality
from tests.support.experiments import staged, trial


def error_of(arguments, learner):
    experiment = cspi.Experiment(**arguments)
    return cspi.gain_curve(experiment, baseline="none", cutoffs=["all"], learner=learner).se[0]


def fitted(arguments, learner="linear"):
    return staged(arguments, learner, method="full-band", cutoffs=["all"]).nuisances["all"]


@pytest.mark.parametrize("rows", [400, 2000])
@pytest.mark.slow
def test_on_small_linear_data_both_learners_are_as_good_as_least_squares(rows):
    variances = [
        [
            error_of(trial(rows, seed), each) ** 2
            for each in ("lightgbm", "linear", LinearRegression())
        ]
        for seed in range(10)
    ]
    boosted, ridge, least_squares = np.mean(variances, axis=0)
    assert max(boosted, ridge) < 1.01 * least_squares


@pytest.mark.parametrize("binary", [False, True])
def test_boosting_finds_what_a_line_cannot(binary):
    arguments = trial(rows=6000, noise=0.5)
    arguments["outcome"] += 4 * np.sin(3 * arguments["covariates"][:, 0])
    if binary:
        arguments["outcome"] = arguments["outcome"] > 0
    assert error_of(arguments, "lightgbm") < 0.65 * error_of(arguments, "linear")


@pytest.mark.parametrize("learner", ["lightgbm", "linear", LinearRegression()])
def test_text_and_missing_covariates_carry_information(learner):
    rng = np.random.default_rng(1)
    arguments = trial(effect=np.zeros_like, noise=0.5)
    region, unknown = rng.choice(["north", "south", None], 4000), rng.random(4000) < 0.3
    covariates = pd.DataFrame(arguments["covariates"]).assign(
        region=region, income=np.where(unknown, np.nan, rng.normal(size=4000)), empty=np.nan
    )
    outcome = arguments["outcome"] + 3 * (region == "north") - 2 * (region == "south") + 3 * unknown
    error = error_of(arguments | {"covariates": covariates, "outcome": outcome}, learner)
    assert error == pytest.approx(2 * 0.5 / 4000**0.5, rel=0.06)


def test_many_useless_covariates_add_little_noise_to_a_small_arm():
    arguments = trial(rows=1500, share=0.05, effect=np.zeros_like)
    arguments["outcome"] = np.random.default_rng(1).normal(size=1500)
    useless = arguments | {"covariates": np.random.default_rng(2).normal(size=(1500, 40))}
    assert error_of(useless, "linear") < 1.05 * error_of(arguments | {"covariates": None}, "linear")


def test_one_wild_covariate_value_cannot_swamp_the_estimate():
    arguments = trial()
    usual = error_of(arguments, "lightgbm")
    arguments["covariates"][0, 0] = 1e15
    assert error_of(arguments, "lightgbm") < 1.15 * usual


@pytest.mark.parametrize(
    "learner", ["lightgbm", "linear", make_pipeline(StandardScaler(), LinearRegression())]
)
def test_weights_reach_the_fit(learner):
    arguments, heavy = trial(effect=np.zeros_like), np.arange(4000) % 2 == 0
    arguments |= {"outcome": heavy * 1.0, "weight": np.where(heavy, 9.0, 1.0)}
    assert fitted(arguments, learner).outcomes(0)[0].mean() == pytest.approx(0.9, abs=0.02)


class Spy(RegressorMixin, BaseEstimator):
    """Predicts 1 for a row whose last feature it saw in training."""

    def fit(self, x, y):
        self.seen_ = x[:, -1]
        return self

    def predict(self, x):
        return np.isin(x[:, -1], self.seen_).astype(float)


@pytest.mark.parametrize("size", [1, 8])
def test_no_row_is_predicted_by_a_model_that_saw_it_or_its_cluster(size):
    unit = np.arange(4000) // size
    arguments = trial() | {"covariates": unit, "cluster": unit if size > 1 else None}
    for nuisance in staged(arguments, Spy()).nuisances.values():
        assert not np.any(nuisance.outcomes(0))
        (model, *_), rows = nuisance.fits[0].models.values(), nuisance.side.rows
        assert model.estimator.predict(unit[rows, None]).any()


@pytest.mark.parametrize("learner", ["lightgbm", "linear", LogisticRegression()])
def test_a_fitted_propensity_is_close_to_the_true_one(learner):
    arguments = trial(rows=8000)
    chance = 1 / (1 + np.exp(-arguments["covariates"][:, 0]))
    treatment = np.random.default_rng(1).random(8000) < chance
    arguments |= {"treatment": treatment, "propensity": "fit", "outcome": arguments["outcome"] > 0}
    assert np.abs(fitted(arguments, learner).predictions["propensity"] - chance).mean() < 0.02


def test_a_users_estimator_is_seeded_and_left_unfitted():
    forest, arguments = RandomForestRegressor(3), trial(rows=500)
    assert error_of(arguments, forest) == error_of(arguments, forest)
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")


@pytest.mark.parametrize(
    ("learner", "more", "message"),
    [
        (LogisticRegression(), {}, "is a classifier"),
        (LinearRegression, {}, "scikit-learn estimator"),
        (
            KNeighborsRegressor(),
            {"propensity": "fit", "weight": np.arange(1, 501)},
            "no sample weights",
        ),
    ],
)
def test_an_unsuitable_estimator_is_explained(learner, more, message):
    with pytest.raises(cspi.InputError, match=message):
        error_of(trial(rows=500) | more, learner)


def test_given_predictions_skip_the_fitting():
    zeros = np.zeros(4000)
    assert not fitted(trial() | {"predictions": (zeros, zeros)}).fits


def test_fits_side_by_side_equal_fits_in_turn(monkeypatch):
    arguments = trial()
    arguments["outcome"] += arguments["covariates"][:, 0] ** 2
    in_turn = fitted(arguments, "lightgbm").outcomes(0)
    monkeypatch.setattr("cspi.threads.ROWS_WORTH_THREADS", 0)
    assert_array_equal(fitted(arguments, "lightgbm").outcomes(0), in_turn)


def test_an_exported_model_predicts_as_the_fitted_one_did():
    arguments = trial()
    arguments["outcome"] += arguments["covariates"][:, 0] ** 2
    nuisance = fitted(arguments, "lightgbm")
    fit, rows = nuisance.fits[0], nuisance.side.fold == 0
    stored = fit.models[0].export()
    values = np.column_stack([arguments["score"], arguments["covariates"]])[rows].astype("float32")
    line = stored["start"]
    start = np.clip(values @ line["slopes"] + line["intercept"], *line["limits"])
    trees = lightgbm.Booster(model_str=stored["trees"]).predict(values)
    assert_allclose(
        np.clip(start + stored["scale"] * trees, *line["limits"]), fit.predictions[rows]
    )


def test_quality_is_the_share_of_variance_explained_out_of_fold():
    control, treated = out_of_fold_quality(fitted(trial(rows=10_000)), None)
    assert (control.r_squared, control.rmse) == pytest.approx((1.25 / 2.25, 1), abs=0.03)
    assert control.rows + treated.rows == 10_000


@pytest.mark.parametrize(
    ("target", "title"),
    [
        ("outcome/arm-2", 'spend, "call" rows'),
        ("guardrail-1/control", "returns, control rows"),
        ("propensity", "Chance of treatment"),
        ("propensity/arm-0", 'Chance of "none"'),
    ],
)
def test_a_model_is_named_as_the_data_names_its_metric_and_arm(target, title):
    assert Quality(target, 1, 0, 0).title(["none", "mail", "call"], ["spend", "returns"]) == title
