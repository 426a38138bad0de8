"""Tables that are not one row for each unit give what the plain table would."""

import numpy as np
import pandas as pd
import pytest

import cspi

ROLES = {"score": "s", "treatment": "t", "outcome": "y"}
RNG = np.random.default_rng(0)
CELLS = pd.DataFrame(
    {"s": np.repeat(range(6), 2), "t": [0, 1] * 6, "n": RNG.integers(200, 400, 12)}
)
CELLS["y"] = RNG.binomial(CELLS["n"], 0.2 + 0.05 * CELLS["t"] * CELLS["s"])
ORDERS = pd.DataFrame(
    {
        "id": list("abacbd"),
        "s": [1, 2, 1, 3, 2, 4],
        "t": [1, 0, 1, 0, 0, 1],
        "y": [1.0, 2, 3, 4, 6, 7],
    }
)


def read(frame, **settings):
    return cspi.Experiment.from_frame(frame, **ROLES, **settings)


def decide(experiment):
    return cspi.improve(experiment, baseline="none", learner="linear")


def assert_same(found, expected):
    assert found == expected
    np.testing.assert_array_equal(found.curve.covariance, expected.curve.covariance)


def test_trials_and_count_agree_with_the_expanded_table():
    counted = pd.DataFrame(
        [
            (s, t, y, n)
            for s, t, size, wins in CELLS.to_numpy()
            for y, n in ((1, wins), (0, size - wins))
        ],
        columns=list("styn"),
    )
    expected = decide(read(counted.loc[counted.index.repeat(counted["n"])]))
    assert expected.adopted
    assert_same(decide(read(counted, count="n")), expected)
    assert_same(decide(read(CELLS, trials="n")), expected)


@pytest.mark.parametrize(
    ("how", "expected"), [("sum", [4, 8, 4, 7]), ("mean", [2, 4, 4, 7]), ("max", [3, 6, 4, 7])]
)
def test_combine_folds_outcomes_and_guardrails_and_says_who_is_unseen(how, expected):
    experiment = read(ORDERS.assign(g=ORDERS["y"] * 2), unit_id="id", combine=how, guardrails=["g"])
    assert experiment.outcome.tolist() == (experiment.guardrails["g"] / 2).tolist() == expected
    assert experiment.score.tolist() == [1, 2, 3, 4]
    assert "units with no row are unseen" in experiment.origin.warnings[0]


@pytest.mark.parametrize("other", [0, 2])
def test_a_unit_whose_arm_differs_is_refused_or_dropped_and_counted(other):
    torn, settings = ORDERS.assign(t=[1, 0, other, 0, 0, 1]), {"unit_id": "id", "combine": "sum"}
    settings |= {"treated": 1, "control": 0}
    with pytest.raises(
        cspi.InputError, match=r'"t" differs between the rows of one unit in .*rows? 0'
    ):
        read(torn, **settings)
    experiment = read(torn, **settings, missing="drop")
    assert experiment.outcome.tolist() == [8, 4, 7]
    assert "Dropped 1 unit whose rows differ in arm." in experiment.origin.notes


def test_a_unit_with_one_blank_outcome_is_dropped_whole_or_takes_zero():
    gappy = ORDERS.assign(y=ORDERS["y"].mask(ORDERS.index == 2))
    assert read(gappy, unit_id="id", combine="sum", missing="drop").outcome.tolist() == [8, 4, 7]
    assert read(gappy, unit_id="id", combine="sum", missing="zero").outcome.tolist() == [1, 8, 4, 7]


def test_zero_fills_only_outcomes_and_guardrails():
    experiment = read(ORDERS.assign(y=["1", "-", "", "4", None, "7"]), missing="zero")
    assert experiment.outcome.tolist() == [1, 0, 0, 4, 0, 7]
    assert "Read 3 blank outcome or guardrail cells as zero." in experiment.origin.notes
    with pytest.raises(cspi.InputError, match='"s" is missing'):
        read(ORDERS.assign(s=None), missing="zero")


@pytest.mark.parametrize(("cap", "at"), [(5, 5), ("50%", 3.5)])
def test_a_cap_clips_both_arms_at_one_value(cap, at):
    assert read(ORDERS, cap=cap).outcome.tolist() == ORDERS["y"].clip(upper=at).tolist()


def test_a_capped_gain_is_called_capped():
    frame = pd.DataFrame({"s": RNG.random(2000), "t": RNG.random(2000) < 0.5})
    frame["y"] = RNG.lognormal(frame["t"] * 1.0)
    assert "a rise in y capped at 10, is" in decide(read(frame, cap=10)).reason


@pytest.mark.parametrize(
    ("frame", "settings", "words"),
    [
        (CELLS.assign(n=CELLS["n"] + 0.5), {"count": "n"}, r'"n" is not a whole number.*rows 0'),
        (CELLS.assign(n=-1), {"count": "n"}, "not a whole number of units"),
        (CELLS.assign(y=0.2), {"trials": "n"}, "is not a rate"),
        (CELLS.assign(y=999), {"trials": "n"}, "from 0 to the trials"),
        (CELLS.assign(n=10**12), {"trials": "n"}, "limit for 4 columns is 30,000,000"),
        (CELLS, {"trials": "n", "weight": "n"}, "cannot be the weight too"),
        (CELLS, {"trials": "n", "count": "n"}, "different kinds of table"),
        (CELLS.assign(g=1), {"trials": "n", "guardrails": ["g"]}, "a row for each combination"),
        (ORDERS, {"combine": "sum"}, "needs a unit_id"),
        (ORDERS, {"combine": "total", "unit_id": "id"}, "one of sum, mean, max"),
        (
            ORDERS.assign(id=[None, *"bacbd"]),
            {"combine": "sum", "unit_id": "id"},
            '"id" is missing',
        ),
        (ORDERS.assign(s=range(6)), {"combine": "sum", "unit_id": "id"}, '"s" differs'),
        (
            ORDERS.assign(x=list("uvwxyz")),
            {"combine": "sum", "unit_id": "id", "covariates": ["x"]},
            '"x" differs',
        ),
        (ORDERS, {"cap": "top"}, "a percentile such as"),
    ],
)
def test_a_table_that_does_not_fit_its_settings_is_refused(frame, settings, words):
    with pytest.raises(cspi.InputError, match=words):
        read(frame, **settings)


def test_other_arms_are_counted_in_units():
    third = pd.concat([CELLS, CELLS.head(2).assign(t=2, n=[500, 700])])
    origin = read(third, trials="n", treated=1, control=0).origin
    assert (origin.other_arms, origin.rows_dropped) == ({"2": 1200}, 1200)
    orders = ORDERS.assign(t=[2, 0, 2, 1, 0, 1])
    origin = read(orders, unit_id="id", combine="sum", treated=1, control=0).origin
    assert origin.other_arms == {"2": 1}


@pytest.mark.parametrize("shape", ["count", "trials"])
def test_a_row_of_no_units_needs_no_values(shape):
    gappy = pd.concat([CELLS, pd.DataFrame({"t": [1], "n": [0]})])
    experiment = read(gappy, **{shape: "n"})
    assert (len(experiment), experiment.origin.notes) == (CELLS["n"].sum(), ())


@pytest.mark.parametrize(
    ("frame", "settings", "words"),
    [
        (CELLS.assign(n=CELLS["n"].shift()), {"count": "n", "missing": "drop"}, '"n" is missing'),
        (CELLS.assign(n=0), {"trials": "n"}, "from 0 to the trials"),
        (CELLS, {"trials": "n", "cap": 50}, "nothing to cap"),
        (ORDERS.assign(y=[0, 0, 0, 0, 0, 9]), {"cap": "75%"}, "never below the cap, which is 0"),
        (ORDERS.assign(s=[None, *range(5)]), {"missing": "zero"}, "or remove those rows from"),
    ],
)
def test_no_setting_loses_units_or_outcomes_in_silence(frame, settings, words):
    with pytest.raises(cspi.InputError, match=words):
        read(frame, **settings)
