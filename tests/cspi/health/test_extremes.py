"""Whatever `Experiment` accepts, the checks answer in words, with no error or NumPy warning."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.support.health import findings

SHAPES = {
    "constant": lambda rng, rows: np.ones(rows),
    "rare": lambda rng, rows: 1.0 + (rng.random(rows) < 0.02),
    "plain": lambda rng, rows: rng.random(rows) + 1e-9,
    "wild": lambda rng, rows: 10 ** rng.uniform(-29, 29, rows),
}
shapes = st.sampled_from(list(SHAPES))


@settings(max_examples=200)
@given(
    seed=st.integers(0, 1_000),
    rows=st.sampled_from([2, 25, 400]),
    share=st.sampled_from([0.05, 0.5]),
    numbers=st.fixed_dictionaries(
        {"score": shapes, "outcome": shapes}, optional={"weight": shapes, "cost": shapes}
    ),
    covariate=shapes,
    propensity=st.sampled_from([None, "fit", 1e-12, 0.5, "column"]),
    cluster_size=st.sampled_from([None, 1, 8]),
    predicted=st.booleans(),
)
@pytest.mark.slow
def test_every_check_answers(
    seed, rows, share, numbers, covariate, propensity, cluster_size, predicted
):
    rng = np.random.default_rng(seed)
    arguments = {role: SHAPES[shape](rng, rows) for role, shape in numbers.items()}
    values = SHAPES[covariate](rng, rows)
    blanks = np.full(rows, np.nan)
    arguments |= {
        "treatment": np.append([True, False], rng.random(rows - 2) < share),
        "covariates": pd.DataFrame({"x": values, "text": pd.Categorical(values), "blank": blanks}),
        "propensity": 10 ** rng.uniform(-20, -1e-9, rows) if propensity == "column" else propensity,
        "cluster": cluster_size and np.arange(rows) // cluster_size,
        "predictions": (values, values[::-1]) if predicted else None,
    }
    with warnings.catch_warnings(action="error"):
        found = findings(arguments)
    assert "overlap" in found
    assert not [item for item in found.values() if re.search(r"\b(nan|inf)\b", item.message)]
