import pickle

import numpy as np
import pandas as pd
import pytest

from cspi.data.experiment import Experiment
from cspi.design.question import pose
from cspi.errors import InputError

GOOD = {"score": [1, 2, 3, 4], "treatment": [0, 1, 0, 1], "outcome": [0.5, 1.5, 2.5, 3.5]}


def build(**changes):
    return Experiment(**GOOD | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": [1, 2, 3]}, "outcome has 3 rows, but the score has 4"),
        ({"outcome": [1, None, 3, np.nan]}, r"outcome is missing in 2 rows \(rows 1, 3\)"),
        ({"outcome": np.ma.array([1.0, 2, 3, 4], mask=[0, 1, 0, 0])}, "outcome is missing"),
        ({"outcome": np.ma.masked_equal([[1], [-9], [3], [4]], -9)}, "outcome is missing"),
        ({"score": None, "outcome": [1, 2, 3]}, "3 rows, but the treatment has 4"),
        ({"outcome": [1, np.inf, 3, 4]}, r"outcome is infinite in 1 row \(row 1\)"),
        ({"outcome": [1, 1e200, 3, 4]}, "outcome is beyond"),
        ({"outcome": [1, 10**400, 3, 4]}, "outcome is infinite"),
        ({"outcome": ["1", "two", "3", "4"]}, 'not a number in 1 row .* "two"'),
        ({"outcome": [1j, 2, 3, 4]}, "not a number"),
        ({"outcome": np.ones((4, 2))}, "one value for each row"),
        ({"outcome": "spend"}, "one value for each row"),
        ({"outcome": pd.date_range("2024-01-01", periods=4)}, "outcome is not a number"),
        ({"score": [], "treatment": [], "outcome": []}, "no rows"),
        ({"treatment": [0, 1, 2, 1]}, "Say which is the treatment"),
        ({"treatment": list("ABAB")}, "Say which is the treatment"),
        ({"treatment": [0, 1, np.nan, 1]}, "treatment is missing"),
        ({"treatment": [1, 1, 1, 1]}, "no control rows"),
        ({"treatment": [False] * 4}, "no treated rows"),
        ({"weight": [1, -1, 1, 1]}, "weight is negative in 1 row"),
        ({"weight": [0, 0, 0, 0]}, "zero in every treated and control row"),
        ({"weight": [1, 0, 1, 0]}, "zero in every treated row"),
        ({"propensity": 1}, "strictly between"),
        ({"propensity": np.nan}, "strictly between"),
        ({"propensity": "fitted"}, '"fit"'),
        ({"propensity": [50, 50, 50, 50]}, "outside 0 to 1"),
        ({"propensity": [0.5, 0, 0.5, 0.5]}, "is 0 in 1 row .* treated arm"),
        ({"propensity": [1, 0.5, 0.5, 0.5]}, "is 1 in 1 row .* control arm"),
        ({"cost": np.inf}, "cost must be a finite number"),
        ({"cost": [0, 0, np.nan, 0]}, "cost is missing"),
        ({"predictions": [1, 2, 3, 4]}, "must be a pair"),
        ({"predictions": ([0] * 4, [0, 0, 0, np.inf])}, "prediction with treatment is infinite"),
        ({"cluster": ["a", None, "b", " "]}, "cluster is missing in 2 rows"),
        ({"cluster": np.full(4, 1e18)}, "lost digits"),
        ({"covariates": np.full((4, 2), np.inf)}, 'covariate "x1" is infinite'),
        ({"covariates": np.zeros((3, 2))}, "covariates has 3 rows"),
        ({"covariates": np.zeros((4, 2, 2))}, "cannot be used as a table"),
        ({"covariates": pd.DataFrame(np.zeros((4, 2)), columns=["a", "a"])}, "share a name"),
        ({"guardrails": {"churn": [0, 1, None, 0]}}, 'guardrail "churn" is missing'),
        ({"guardrails": [0, 1, 0, 0]}, "must map each name"),
        ({"guardrails": pd.DataFrame(np.eye(4, 2), columns=["a", "a"])}, "Guardrails share a name"),
        ({"challengers": {"score": [4, 3, 2, 1]}}, 'different columns are named "score"'),
        ({"challengers": {"x0": [4, 3, 2, 1]}, "covariates": np.eye(4)}, 'are named "x0"'),
    ],
)
def test_bad_input_is_refused_with_its_cause(changes, message):
    with pytest.raises(InputError, match=message):
        build(**changes)


def test_all_problems_come_in_one_error():
    with pytest.raises(InputError) as caught:
        build(score=[1, None, 3, 4], outcome=[np.inf] * 4, weight=[-1] * 4, propensity=2)
    assert len(caught.value.problems) == 4


def test_a_sound_propensity_by_arm_is_not_blamed_for_another_fault():
    blank, by_arm = GOOD | {"outcome": [1, None, 3, 4]}, {0: 0.5, 1: 0.5}
    with pytest.raises(InputError, match=r"^The outcome is missing"):
        Experiment(**blank, propensity=by_arm)
    with pytest.raises(InputError, match=r'^The outcome "outcome" is missing'):
        Experiment.from_frame(pd.DataFrame(blank), **{k: k for k in GOOD}, propensity=by_arm)


def test_arrays_have_the_limit_on_arms_that_a_table_has():
    ten = np.arange(10)
    with pytest.raises(InputError, match="treated names 9 arms; the limit is 8"):
        Experiment(score=ten, treatment=ten, outcome=ten, treated=list(ten[1:]), control=0)


def test_a_score_is_not_learnt_from_a_covariate_that_the_score_would_hide():
    asked = {"baseline": "none", "learn_score": True}
    pose(build(covariates={"score": GOOD["score"]}), **asked)
    with pytest.raises(InputError, match='different columns are named "score"'):
        pose(build(covariates={"score": [4, 3, 2, 1]}), **asked)


@pytest.mark.parametrize("rows", [100, 20_000])
def test_a_continuous_treatment_is_refused(rows):
    dose = np.linspace(0, 1, rows)
    with pytest.raises(InputError, match="continuous treatment"):
        Experiment(score=dose, treatment=dose, outcome=dose)


@pytest.mark.parametrize(
    "treatment",
    [
        [False, True, False, True],
        [0.0, 1.0, 0.0, 1.0],
        ["no", " Yes", "NO", "yes"],
        pd.array([False, True, False, True], dtype="boolean"),
        pd.Categorical(["control", "treated", "control", "treated"]),
    ],
)
def test_familiar_treatments_need_no_labels(treatment):
    assert build(treatment=treatment).treatment.tolist() == [False, True, False, True]


def test_zero_weights_and_rows_without_overlap_are_allowed():
    experiment = build(weight=[0, 1, 1, 1], propensity=[0, 1, 0.5, 0.5])
    assert experiment.weight.tolist() == [0, 1, 1, 1]
    assert experiment.propensity.tolist() == [0, 1, 0.5, 0.5]


@pytest.mark.parametrize(
    "ids",
    [
        ["b", "a", "b", "c"],
        ["007", "7", "007", "07"],
        ["12", "13", "12.0", "14"],
        [2**63 + 1, 2**63 + 2, 2**63 + 1, -1],
        [("x", 1), ("x", 2), ("x", 1), ("y", 1)],
        np.array([9.0, 5.0, 9.0, 7.0]),
        pd.to_datetime(["2024-01-02", "2024-01-01", "2024-01-02", "2024-01-03"]),
    ],
)
def test_cluster_ids_of_any_type_become_dense_codes(ids):
    assert build(cluster=ids).cluster.tolist() == [0, 1, 0, 2]


def test_covariates_become_numbers_or_categories():
    given = pd.DataFrame(
        {
            7: np.float32([1, np.nan, 3, 4]),
            "city": ["Oslo", " oslo", None, "Bern"],
            "count": pd.array([1, None, 3, 4], dtype="Int64"),
            "day": pd.to_datetime(["2024-01-01", "2024-01-02", None, "2024-01-04"]),
            "wait": pd.to_timedelta([12, 24, 36, 48], unit="h"),
        },
        index=list("wxyz"),
    )
    before = given.copy()
    covariates = build(covariates=given).covariates
    expected = {
        "7": np.float32([1, np.nan, 3, 4]),
        "city": pd.Categorical(["Oslo", "Oslo", None, "Bern"]),
        "count": [1, np.nan, 3, 4],
        "day": [45292, 45293, np.nan, 45295],
        "wait": [0.5, 1, 1.5, 2],
    }
    pd.testing.assert_frame_equal(covariates, pd.DataFrame(expected))
    pd.testing.assert_frame_equal(given, before)


def test_without_covariates_the_frame_still_has_every_row():
    assert build().covariates.shape == (4, 0)


def test_series_are_matched_by_position():
    outcome = pd.Series([10.0, 20.0, 30.0, 40.0], index=[3, 2, 1, 0])
    assert build(outcome=outcome).outcome.tolist() == [10, 20, 30, 40]


def test_later_edits_by_the_caller_do_not_reach_the_experiment():
    score, treatment = np.arange(4.0), np.array([False, True] * 2)
    frame = pd.DataFrame({"y": np.ones(4), "x": np.ones(4)})
    experiment = build(score=score, treatment=treatment, outcome=frame["y"], covariates=frame)
    score[0], treatment[0] = np.nan, True
    frame.loc[0, "y"] = frame.loc[0, "x"] = np.inf
    assert (experiment.score[0], experiment.treatment[0], experiment.outcome[0]) == (0, False, 1)
    assert experiment.covariates["x"][0] == 1
    with pytest.raises(ValueError, match="read-only"):
        experiment.outcome[0] = 2


def test_the_columns_of_a_clean_frame_are_shared_until_it_is_edited():
    frame = pd.DataFrame(GOOD | {"x": np.ones(4)})
    roles = {role: role for role in GOOD}
    experiment = Experiment.from_frame(frame, **roles, covariates="x")
    assert np.shares_memory(experiment.outcome, frame["outcome"].to_numpy())
    assert np.shares_memory(experiment.covariates["x"].to_numpy(), frame["x"].to_numpy())
    frame.loc[0, "outcome"] = frame.loc[0, "x"] = -1
    assert (experiment.outcome[0], experiment.covariates["x"][0]) == (0.5, 1)


def test_an_experiment_survives_pickling_and_prints_briefly():
    experiment = build(outcome=pd.Series(np.ones(4)), cluster=[1, 1, 2, 2], weight=[1] * 4)
    copy = pickle.loads(pickle.dumps(experiment))
    assert copy.outcome.tolist() == [1] * 4
    assert repr(copy) == "Experiment(rows=4, treated=2, covariates=0, clusters=2, weighted)"
