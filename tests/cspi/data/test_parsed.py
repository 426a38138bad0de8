import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from cspi.data.columns import Columns
from cspi.data.experiment import Experiment, experiment_of
from cspi.data.parsed import parse
from cspi.errors import InputError

ROLES = {"score": "s", "treatment": "a", "outcome": "y"}


def table(arms, **others):
    rows = np.arange(len(arms), dtype=float)
    return pd.DataFrame({"s": rows, "a": arms, "y": rows} | others)


def load(frame, **settings):
    return Experiment.from_frame(frame, **ROLES | settings)


def test_two_arms_are_picked_and_the_rest_counted_whatever_their_values():
    frame = table([" Mail", "none", "Call", "mail", "call"], y=["1", "2", "oops", "4", None])
    experiment = load(frame, treated="MAIL", control="None")
    assert experiment.treatment.tolist() == [True, False, True]
    assert experiment.outcome.tolist() == [1, 2, 4]
    assert (experiment.origin.rows_dropped, experiment.origin.other_arms) == (2, {"Call": 2})


@pytest.mark.parametrize(
    ("arms", "labels"),
    [
        (["B", "A"], {"treated": "B"}),
        (["B", "A"], {"control": "A"}),
        ([2.0, 1.0], {"treated": "2", "control": 1}),
        ([0, 1], {"treated": 0}),
        ([True, False], {"treated": "1", "control": "0"}),
    ],
)
def test_labels_name_the_arms(arms, labels):
    assert load(table(arms), **labels).treatment.tolist() == [True, False]


@pytest.mark.parametrize(
    ("arms", "labels", "message"),
    [
        (["A", "B"], {}, "Say which"),
        ([1, 2], {}, "Say which"),
        (["control", "offer"], {}, "Say which"),
        (["control", "0", "1"], {}, "Say which"),
        (["control", "untreated", "treatment"], {}, "Say which"),
        (["A", "B", "C"], {"treated": "A"}, "Say which"),
        (["offer", "none"], {"treated": "ofer"}, 'Did you mean "offer"'),
        (["A", "B"], {"treated": "A", "control": "a"}, "both name"),
        ([None, None], {"missing": "drop"}, "No rows are left"),
    ],
)
def test_arms_are_never_guessed(arms, labels, message):
    with pytest.raises(InputError, match=message):
        load(table(arms), **labels)


def test_bad_values_are_listed_together_by_row_number_and_the_frame_is_still_typed():
    frame = table([1, 0, None, 1], y=["1", "n/a", "x", "inf"], w=[1, 1, 1, -2])
    parsed = parse(frame, Columns(**ROLES, weight="w"), [12, 13, 15, 16])
    assert [problem.split(").")[0].split("),")[0] for problem in parsed.problems] == [
        'The treatment "a" is missing in 1 row (row 15',
        'The outcome "y" is missing in 1 row (row 13',
        'The outcome "y" is not a number in 1 row (row 15',
        'The outcome "y" is infinite in 1 row (row 16',
        'The weight "w" is negative in 1 row (row 16',
    ]
    assert parsed.frame.index.tolist() == [12, 13, 15, 16]
    np.testing.assert_array_equal(parsed.frame["a"], [1, 0, np.nan, 1])
    with pytest.raises(InputError, match="5 problems"):
        experiment_of(parsed)


@pytest.mark.parametrize(("lost", "warned"), [((10, 12), False), ((30, 2), True)])
def test_dropping_counts_the_loss_per_arm_and_warns_when_it_differs(lost, warned):
    frame = table([1] * 100 + [0] * 100)
    frame.loc[: lost[0] - 1, "y"] = np.nan
    frame.loc[200 - lost[1] :, "s"] = np.nan
    experiment = load(frame, missing="drop")
    assert len(experiment) + experiment.origin.rows_dropped == 200
    assert tuple(loss.dropped for loss in experiment.origin.losses) == lost
    assert experiment.origin.row_numbers[0] == lost[0]
    assert bool(experiment.origin.warnings) == warned


def test_each_treated_arms_loss_is_set_against_the_controls():
    frame = table(["none", "mail", "call"] * 100)
    frame.loc[[*range(0, 45, 3), *range(2, 90, 3)], "y"] = np.nan
    origin = load(frame, treated=["mail", "call"], control="none", missing="drop").origin
    assert {arm: lost.treated for arm, lost in origin.blanks.items()} == {"mail": 0, "call": 0.3}
    assert '30 of 100 "call" rows (30.0%) against 15 of 100 control' in origin.warnings[1]


def test_dropping_does_not_excuse_an_unreadable_value():
    with pytest.raises(InputError, match="not a number"):
        load(table([0, 1, 1], y=["1", "2", "3x"]), missing="drop")


def test_the_index_does_not_matter_and_the_frame_is_not_changed():
    frame = table(["yes", "no", None, "no"], x=["u", "v", "u", None]).set_axis([5, 5, 1, 0])
    before = frame.copy()
    experiment = load(frame, covariates=["x"], missing="drop")
    assert experiment.score.tolist() == [0, 1, 3]
    assert experiment.covariates["x"].cat.codes.tolist() == [0, 1, -1]
    pd.testing.assert_frame_equal(frame, before)


def test_every_role_reaches_the_experiment():
    values = {"p": [0.2, 0.3], "w": [1, 2], "k": [3, 4], "g": ["no", "yes"], "m": [5, 6]}
    experiment = load(
        table([0, 1], **values, c=["x", "y"], id=["01", "02"]),
        propensity="p",
        weight="w",
        cost="k",
        cluster="c",
        unit_id="id",
        guardrails=["g"],
        predictions=("s", "m"),
        covariates=["c"],
    )
    arrays = [experiment.propensity, experiment.weight, experiment.cost, experiment.cluster]
    arrays += [experiment.guardrails["g"], *experiment.predictions, experiment.origin.unit_ids]
    expected = [[0.2, 0.3], [1, 2], [3, 4], [0, 1], [0, 1], [0, 1], [5, 6], ["01", "02"]]
    assert [array.tolist() for array in arrays] == expected
    assert experiment.covariates["c"].dtype == "category"


def test_a_typo_in_a_numeric_covariate_counts_as_missing_with_a_warning():
    experiment = load(table([0, 1] * 10, x=[*map(str, range(19)), "12o"]), covariates=["x"])
    np.testing.assert_array_equal(experiment.covariates["x"], [*range(19), np.nan])
    assert '"12o"' in experiment.origin.warnings[0]


def test_a_few_numbered_levels_and_a_word_stay_categories():
    experiment = load(table([0, 1] * 10, x=["1", "2"] * 9 + ["1", "3+"]), covariates=["x"])
    assert experiment.covariates["x"].cat.categories.tolist() == ["1", "2", "3+"]


@pytest.mark.parametrize("cells", [["01/02/2024", "03/04/2024"], ["1,234", "5,678"]])
def test_an_ambiguous_covariate_is_text_with_a_warning(cells):
    experiment = load(table([0, 1], x=cells), covariates=["x"])
    assert experiment.covariates["x"].dtype == "category"
    assert "read as text" in experiment.origin.warnings[0]


def test_spellings_of_one_truth_value_are_one_arm():
    assert load(table(["yes", "Y", "TRUE", "1", "no", "0"])).treatment.sum() == 4


@pytest.mark.parametrize(
    ("name", "arms", "labels", "warns"),
    [
        ("is_control", [1, 0], {}, True),
        ("inHoldOut", ["yes", "no"], {}, True),
        ("holdout", [True, False], {"control": 1}, False),
        ("holdout", ["treated", "control"], {}, False),
        ("treatment_vs_control", [1, 0], {}, False),
        ("controller", [1, 0], {}, False),
    ],
)
def test_a_flag_named_for_the_controls_warns_unless_the_arms_are_named(name, arms, labels, warns):
    experiment = load(table(arms).rename(columns={"a": name}), treatment=name, **labels)
    assert any("wrong sign" in warning for warning in experiment.origin.warnings) == warns


def test_none_stands_for_no_covariates_no_guardrails_and_no_cost():
    experiment = load(table([1, 0]), covariates=None, guardrails=None, cost=None)
    assert experiment.cost == 0
    assert (experiment.covariates.shape, experiment.guardrails) == ((2, 0), {})


def test_a_dash_for_zero_is_explained_before_dropping_is_offered():
    with pytest.raises(InputError, match=r'set missing = "zero".*set missing = "drop"'):
        load(table([1, 0, 1], y=["2", "-", "3"]))


@pytest.mark.parametrize("kind", [pa.string_view(), pa.binary_view(), pa.string()])
def test_arrow_text_is_read_as_any_text(kind):
    cells = {"s": ["0.5", "2"], "a": ["yes", "no"], "y": ["3", "4"], "x": ["é", None]}
    cells |= {"id": ["a", "b"], "rounded": ["1.23457E+18"] * 2}
    columns = {name: pa.array(values).cast(kind) for name, values in cells.items()}
    frame = pa.table(columns).to_pandas(types_mapper=pd.ArrowDtype)
    arrays = {role: frame[name] for role, name in ROLES.items()}
    for rows in (
        load(frame, covariates=["x"], cluster="id"),
        Experiment(**arrays, covariates=frame[["x"]], cluster=frame["id"].array),
    ):
        assert (rows.score.tolist(), rows.treatment.tolist()) == ([0.5, 2], [True, False])
        assert rows.covariates["x"].cat.categories.tolist() == ["é"]
        assert rows.cluster.tolist() == [0, 1]
    with pytest.raises(InputError, match="lost digits"):
        load(frame, cluster="rounded")
