"""Tables of any library give the same experiment, and no object is read as its text."""

from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import sparse
from sklearn.compose import ColumnTransformer, make_column_selector
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import cspi

RNG = np.random.default_rng(0)
ROWS = pd.DataFrame(
    {
        "s": RNG.random(600),
        "t": RNG.choice(["mail", "none"], 600),
        "past": RNG.normal(size=600),
        "town": RNG.choice(["Ayr", "Bath", None], 600),
        "joined": pd.Timestamp("2024-01-01") + pd.to_timedelta(RNG.integers(0, 99, 600), "D"),
        "home": pd.array(2**60 + np.arange(600) // 2, dtype="Int64"),
    }
)
ROWS["y"] = 3 * ROWS["past"] + 4 * (ROWS["town"] == "Ayr") + (ROWS["t"] == "mail") * ROWS["s"]
ARMS = {"treated": "mail", "control": "none"}
ROLES = {"score": "s", "treatment": "t", "outcome": "y", **ARMS}
LIBRARIES = {
    "polars": pl.from_arrow,
    "lazy polars": lambda table: pl.from_arrow(table).lazy(),
    "arrow": lambda table: table,
    "arrow batch": lambda table: table.to_batches()[0],
    "duckdb": duckdb.from_arrow,
}


def decide(experiment, **settings):
    settings = {"learner": "linear", "method": "full-band"} | settings
    return cspi.improve(experiment, baseline="none", **settings)


@pytest.mark.parametrize("convert", LIBRARIES.values(), ids=LIBRARIES)
def test_another_librarys_table_gives_what_pandas_gives(convert):
    rows = ROWS.assign(home=ROWS["home"].mask(ROWS.index == 5), unused=[[1, 2]] * 600)
    table = convert(pa.Table.from_pandas(rows))
    settings = ROLES | {"covariates": ["*", "!unused"], "cluster": "HOME", "missing": "drop"}
    found, expected = (cspi.Experiment.from_frame(each, **settings) for each in (table, rows))
    pd.testing.assert_frame_equal(found.covariates, expected.covariates)
    assert found.cluster.tolist() == expected.cluster.tolist()
    assert found.cluster.max() == 299
    decision = decide(found)
    assert decision.adopted
    assert decision == decide(expected)
    assert decision.assign(table).tolist() == decision.assign(rows).tolist()


@pytest.mark.parametrize("library", ["polars", "arrow", "arrow batch"])
def test_another_librarys_columns_are_taken_as_arguments(library):
    def build(table, some):
        columns = {"score": table["s"], "treatment": table["t"], "outcome": table["y"]}
        tables = {"covariates": some(["past", "town"]), "challengers": some(["past"])}
        return cspi.Experiment(**columns, **tables, **ARMS, strata=some(["home"]))

    table = LIBRARIES[library](pa.Table.from_pandas(ROWS))
    found, expected = build(table, table.select), build(ROWS, ROWS.get)
    pd.testing.assert_frame_equal(found.features, expected.features)
    np.testing.assert_array_equal(found.strata, expected.strata)
    np.testing.assert_array_equal(found.treatment, expected.treatment)


def test_decimals_are_numbers():
    table = pa.table({"s": [Decimal("0.1"), Decimal("1.234")], "t": [0, 1], "y": [1, 2]})
    experiment = cspi.Experiment.from_frame(table, score="s", treatment="t", outcome="y")
    assert experiment.score.tolist() == [0.1, 1.234]


@pytest.mark.parametrize("given", [ROWS.to_numpy(), ROWS.to_dict(), "rows.csv", ROWS["s"], None])
def test_what_is_no_table_is_refused(given):
    with pytest.raises(cspi.InputError, match="Give a pandas or polars DataFrame"):
        cspi.Experiment.from_frame(given, **ROLES)
    with pytest.raises(cspi.InputError, match="Give a pandas or polars DataFrame"):
        cspi.Rule(score="s", cutoff=0).assign(given)


@pytest.mark.parametrize("cell", [[1], {"a": 1}, {1}, np.ones(2), object(), 1j, sparse.eye(1)])
@pytest.mark.parametrize("role", ["covariates", "cluster", "strata", "score"])
def test_a_cell_that_is_no_single_value_is_refused(cell, role):
    column = ROWS["past"].astype(object).to_numpy(copy=True)
    column[7] = cell
    words = f"in 1 row, first a {type(cell).__name__} in row 7"
    with pytest.raises(cspi.InputError, match=f'"x" holds objects.*{words}'):
        cspi.Experiment.from_frame(ROWS.assign(x=column), **ROLES | {role: "x"})
    arrays = {"score": ROWS["s"], "treatment": ROWS["t"], "outcome": ROWS["y"], role: column}
    with pytest.raises(cspi.InputError, match=words):
        cspi.Experiment(**arrays, **ARMS)


@pytest.mark.parametrize("cells", [[[1.0, 2.0]] * 600, [{"a": 1}] * 600])
@pytest.mark.parametrize(
    "convert", [*LIBRARIES.values(), lambda table: table.to_pandas(types_mapper=pd.ArrowDtype)]
)
def test_a_nested_column_of_any_library_is_refused(cells, convert):
    table = convert(pa.Table.from_pandas(ROWS.assign(x=cells)))
    with pytest.raises(cspi.InputError, match='"x" holds objects'):
        cspi.Experiment.from_frame(table, **ROLES, covariates=["x"])


@pytest.mark.parametrize(
    "covariates",
    [
        object(),
        {1, 2},
        [[1, 2], [3]],
        {"x": sparse.eye(2)},
        [sparse.eye(1), sparse.eye(1)],
        pl.DataFrame({"x": pl.Series([object(), object()], dtype=pl.Object)}),
    ],
)
def test_other_covariates_are_refused(covariates):
    with pytest.raises(cspi.InputError, match="covariate"):
        cspi.Experiment(score=[1, 2], treatment=[0, 1], outcome=[1, 2], covariates=covariates)


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.csc_array, sparse.dok_array])
def test_a_sparse_matrix_is_its_dense_one(kind):
    dense = np.array([[0, 2.5, 0], [1, 0, 0]])
    arrays = {"score": kind(dense[:, :1]), "treatment": [0, 1], "outcome": [1, 2]}
    experiment = cspi.Experiment(**arrays, covariates=kind(dense))
    np.testing.assert_array_equal(experiment.covariates, dense)
    assert experiment.score.tolist() == [0, 1]


def test_a_sparse_matrix_too_large_to_fill_in_is_refused():
    ones = np.arange(100_000) % 2
    with pytest.raises(cspi.InputError, match="100,000 rows of 15,000 columns pass the limit"):
        cspi.Experiment(
            score=ones, treatment=ones, outcome=ones, covariates=sparse.eye(100_000, 15_000)
        )


# With no effect the chance of adopting may be γ itself, so the count has a Monte Carlo error.
@pytest.mark.parametrize(("effect", "most"), [(-0.1, 10), (0.0, 10 + 3 * np.sqrt(10 * 0.95))])
@pytest.mark.slow
def test_sparse_confounders_are_adjusted_for(effect, most):
    """Half the towns treat more and do better anyway, which alone would show a gain of 0.4."""
    wrong, gains = 0, []
    for seed in range(200):
        rng = np.random.default_rng(seed)
        town = rng.integers(0, 8, 1000)
        treated = rng.random(1000) < np.where(town < 4, 0.7, 0.3)
        experiment = cspi.Experiment(
            score=rng.random(1000),
            treatment=treated,
            outcome=(town < 4) + effect * treated + rng.normal(size=1000),
            covariates=sparse.csr_matrix(np.eye(8)[town]),
            propensity="fit",
        )
        decision = decide(experiment, cutoffs=[0.5, "all"], options=cspi.Options(folds=2))
        wrong += decision.adopted and not decision.doubts
        gains.append(decision.curve.gain[-1])
    assert wrong <= most
    assert np.mean(gains) == pytest.approx(effect, abs=3 * np.std(gains) / np.sqrt(200))


def pipeline(numbers, text):
    steps = [("numbers", SimpleImputer(), numbers), ("text", OneHotEncoder(), text)]
    return make_pipeline(ColumnTransformer(steps), LinearRegression())


@pytest.mark.parametrize("text", [["town"], make_column_selector(dtype_exclude="number")])
def test_a_pipeline_can_pick_columns_by_name(text):
    experiment = cspi.Experiment.from_frame(ROWS, **ROLES, covariates=["town", "past"])
    curve = cspi.gain_curve(
        experiment, baseline="none", cutoffs=["all"], learner=pipeline(["past", "s"], text)
    )
    # The outcome is exactly linear in those columns, so the effect of each row is found.
    assert curve.gain[0] == pytest.approx(ROWS["s"].mean(), abs=1e-5)


def test_a_pipeline_that_names_an_absent_column_is_told_the_columns():
    experiment = cspi.Experiment.from_frame(ROWS, **ROLES, covariates=["town"])
    with pytest.raises(cspi.InputError, match='DataFrame of "s", "town"'):
        decide(experiment, learner=pipeline(["age"], ["town"]))


@pytest.mark.parametrize(
    ("patterns", "kept"),
    [
        (["*", "!home"], ["past", "town", "joined"]),
        (["!HOME", "*", "!*n*", "!y"], ["past"]),
    ],
)
def test_columns_can_be_left_out_of_a_pattern(patterns, kept):
    assert list(cspi.Experiment.from_frame(ROWS, **ROLES, covariates=patterns).covariates) == kept


@pytest.mark.parametrize(
    ("patterns", "words"),
    [(["*", "!tonw"], 'Did you mean "town"'), (["*", "!z*"], '"z\\*"'), (["!town"], "only leaves")],
)
def test_leaving_out_nothing_is_refused(patterns, words):
    with pytest.raises(cspi.InputError, match=words):
        cspi.Experiment.from_frame(ROWS, **ROLES, covariates=patterns)
