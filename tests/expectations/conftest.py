import numpy as np
import pandas as pd
import pytest

from cspi.data.columns import Columns
from cspi.data.experiment import experiment_of
from cspi.data.parsed import parse
from cspi.design.question import pose
from cspi.expectations import inspect_rows, validate
from cspi.health import examine


@pytest.fixture
def table():
    """A sound experiment, indexed as the rows of a file with a header."""
    rng = np.random.default_rng(0)
    columns = {
        "age": rng.integers(18, 80, 400),
        "arm": rng.choice(["treated", "control"], 400),
        "spend": rng.normal(50, 10, 400),
        "w": np.ones(400),
        "visits": rng.poisson(3, 400).astype(float),
        "Country ": rng.choice(["FR", "DE"], 400),
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(2, 402))


@pytest.fixture
def parse_table():
    columns = Columns(
        score="age", treatment="arm", outcome="spend", weight="w", covariates=["visits"]
    )
    return lambda table: parse(table, columns, table.index)


@pytest.fixture
def check_parsed():
    def run(parsed, raw, user_suite=None, baseline="none"):
        def ask():
            return pose(experiment_of(parsed), baseline=baseline)

        parts = [inspect_rows(parsed, user_suite, raw)]
        return validate(parts, parsed.origin, ask, examine, user_suite=user_suite)

    return run


@pytest.fixture
def check(parse_table, check_parsed):
    return lambda table, *suite, **more: check_parsed(parse_table(table), table, *suite, **more)[0]
