from functools import partial

import numpy as np
import pandas as pd
import pytest

from cspi.data.columns import Columns
from cspi.data.parsed import parse
from cspi.design.question import pose
from cspi.expectations import validate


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
def check(parse_table):
    def run(table, user_suite=None, baseline="none"):
        ask = partial(pose, baseline=baseline)
        return validate(parse_table(table), ask, user_suite=user_suite, raw=table)

    return run
