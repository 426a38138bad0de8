"""A score of dates or categories goes from today's rule, through a review, into service."""

import json
import uuid
from pathlib import Path

import mlflow.pyfunc
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from cspi.flows.cli import cli

POLICY = """
policy = "{policy}"
data = "rows.parquet"
unit_id = "id"
score = "s"
treatment = "t"
outcome = "y"
baseline = "{baseline}"
method = "full-band"
learner = "linear"

[rollout]
stages = [100]
holdout = 0
"""


def run(*arguments):
    result = CliRunner().invoke(cli, list(arguments), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@pytest.mark.parametrize(
    ("names", "baseline"),
    [
        (pd.Categorical.from_codes(range(4), ["tin", "iron", "silver", "gold"], True), "gold"),
        (pd.date_range("2024-01-01", periods=4), "none"),
    ],
)
def test_the_whole_way(servers, tmp_path, monkeypatch, names, baseline):
    monkeypatch.chdir(tmp_path)
    rng, policy = np.random.default_rng(0), f"ordered-{uuid.uuid4().hex}"
    rank, treated = rng.integers(0, 4, 3000), rng.integers(0, 2, 3000)
    rows = pd.DataFrame({"id": range(3000), "s": names[rank], "t": treated})
    rows.assign(y=treated * (rank - 1.5) + rng.normal(size=3000)).to_parquet("rows.parquet")
    units = pd.DataFrame({"id": range(4), "s": np.array(names.astype(str))})
    units.to_csv("units.csv", index=False)
    Path("policy.toml").write_text(POLICY.format(policy=policy, baseline=baseline))

    def assigned():
        output = f"{uuid.uuid4().hex}.csv"
        run("assign", "units.csv", "--output", output, "--policy", policy)
        return pd.read_csv(output)["treatment"].tolist()

    if baseline == "none":
        run("rollout", "configure", "policy.toml")
        assert assigned() == [0, 0, 0, 0]
    review, best = json.loads(run("review", "--config", "policy.toml", "--json")), units["s"][2]
    assert (review["decision"], review["baseline"], review["cutoff"]) == ("adopt", baseline, best)
    assert best in run("runs", "--policy", policy)
    run("reproduce", review["run_id"])
    run("rollout", "start", review["run_id"], "--config", "policy.toml")
    assert f"s >= {best}" in run("rollout", "status", "--policy", policy)
    assert assigned() == [0, 0, 1, 1]
    model = mlflow.pyfunc.load_model(f"models:/cspi-{policy}@live")
    assert model.predict(units)["treatment"].tolist() == [0, 0, 1, 1]
