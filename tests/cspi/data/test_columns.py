import subprocess
import sys

import pytest

from cspi.data.columns import MAX_COLUMNS, Columns
from cspi.errors import InputError

HEADER = ["s", "a", "y"]


def columns(**changes):
    return Columns(**{"score": "s", "treatment": "a", "outcome": "y"} | changes)


def test_padding_case_and_decomposed_accents_are_tolerated():
    resolved = columns(outcome="dépense").resolve([" S ", "A", "De\u0301pense"])
    assert resolved.needed == [" S ", "A", "De\u0301pense"]


def test_the_exact_spelling_wins_over_another_case():
    assert columns().resolve([*HEADER, "Y"]).outcome == "y"


def test_every_mistyped_name_gets_its_own_suggestion():
    with pytest.raises(InputError) as caught:
        columns(outcome="revenu", covariates=["tenur"]).resolve(["s", "a", "revenue", "tenure"])
    assert [problem.split(". ")[1] for problem in caught.value.problems] == [
        'Did you mean "revenue"?',
        'Did you mean "tenure"?',
    ]


def test_a_pattern_takes_no_column_that_has_another_role():
    roles = {"weight": "w", "propensity": "p", "cluster": "c", "unit_id": "id", "cost": "k"}
    given = columns(covariates="*", guardrails=["g"], predictions=("m0", "m1"), **roles)
    header = ["", *HEADER, *roles.values(), "g", "m0", "m1", "x"]
    assert given.resolve(header).covariates == ("x",)


def test_an_exact_header_wins_over_a_pattern_and_resolving_twice_changes_nothing():
    header = [*HEADER, "x*", "x1", "size[m]"]
    resolved = columns(covariates=["x*", "size*"]).resolve(header)
    assert resolved.covariates == ("x*", "size[m]")
    assert resolved.resolve(header) == resolved


@pytest.mark.parametrize(
    ("changes", "extra", "message"),
    [
        ({"covariates": ["Y"]}, [], "is the outcome, so it cannot be a covariate"),
        ({"covariates": ["a"]}, [], "is the treatment, so it cannot be a covariate"),
        ({"covariates": ["g"], "guardrails": ["g"]}, ["g"], "is the guardrail"),
        ({"covariates": ["pre_*"]}, [], "matches no column"),
        ({"covariates": ["x*"]}, ["x1", "x1"], "duplicates"),
        ({}, ["y "], "duplicates"),
        ({"outcome": "a"}, [], "both the treatment and the outcome"),
        ({"score": "y"}, [], "both the outcome and the score"),
        ({"missing": "ignore"}, [], '"refuse", "drop" or "zero"'),
        ({"weight": [1, 2]}, [], "name of a column"),
        ({"predictions": ["s"]}, [], "two columns"),
        ({}, ["x"] * MAX_COLUMNS, "the limit is 20,000"),
    ],
)
def test_unusable_roles_are_refused(changes, extra, message):
    with pytest.raises(InputError, match=message):
        columns(**changes).resolve([*HEADER, *extra])


def test_duplicates_among_unused_columns_do_not_matter():
    assert columns(propensity="fit", cost=2).resolve([*HEADER, "x", "x"]).needed == HEADER


def test_settings_can_be_built_without_importing_pandas():
    script = (
        "import sys; from cspi.data.columns import Columns; from cspi.tasks.tables import Source; "
        "assert 'pandas' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
