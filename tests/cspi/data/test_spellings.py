"""A label that is spelled in two ways never passes for two labels in silence."""

import pandas as pd
import pytest

import cspi

ARM = "Men's café-mail"
SLIPS = [
    "Men's café-mail.",
    "Men’s café-mail",
    "Mens cafe mail",
    "Men's café–mail",
    "\uff2den's café-mail",
    "Men's\u200b café-mail",
    '"Men\'s café-mail"',
]


def read(arms, x=0, **settings):
    frame = pd.DataFrame({"t": arms, "s": 1, "y": 2, "x": x})
    return cspi.Experiment.from_frame(frame, score="s", treatment="t", outcome="y", **settings)


@pytest.mark.parametrize("slip", SLIPS)
def test_an_arms_second_spelling_is_neither_dropped_nor_the_control(slip):
    for arms, control in (([slip, ARM, "none"], "none"), ([slip, ARM], None)):
        with pytest.raises(cspi.InputError, match=r"\(n = 1\), which looks like another spelling"):
            read(arms, treated=ARM, control=control)
    assert len(read([slip, ARM], treated=ARM, control=slip)) == 2


@pytest.mark.parametrize(
    ("arm", "other"),
    [
        ("A", "A+"),
        ("A", "A'"),
        ("1", "-1"),
        ("1.5", "15"),
        ("1-2", "12"),
        ("v1", "v2"),
        ("5", "5%"),
    ],
)
def test_arms_that_differ_in_a_sign_are_different_arms(arm, other):
    assert read([arm, other, "none"], treated=arm, control="none").origin.other_arms == {other: 1}


@pytest.mark.parametrize("role", ["covariates", "strata", "cluster"])
@pytest.mark.parametrize("slip", SLIPS)
def test_two_spellings_of_another_label_get_a_warning(role, slip):
    (warning,) = read([0, 1], [ARM, slip], **{role: "x"}).origin.warnings
    assert '"x" has both' in warning
    assert not read([0, 1], [ARM, "Women's café-mail"], **{role: "x"}).origin.warnings


@pytest.mark.parametrize("role", ["covariates", "strata", "cluster"])
def test_arrays_get_that_warning_too(role):
    arrays = {"score": [1, 2], "treatment": [0, 1], "outcome": [1, 2], role: [ARM, SLIPS[0]]}
    (warning,) = cspi.Experiment(**arrays).origin.warnings
    assert "has both" in warning


def test_a_dropped_label_with_few_rows_gets_a_warning():
    arms = ["mail", "none", "call"] * 20
    assert not read(arms, treated="mail", control="none").origin.warnings
    (warning,) = read([*arms, "<b>mail</b>"], treated="mail", control="none").origin.warnings
    assert 'have few rows: "<b>mail</b>" (1).' in warning
