import json
from dataclasses import asdict

import pandas as pd
import pytest

import cspi
from cspi.api import plan
from cspi.flows.cli import plan as plan_command
from cspi.flows.plan import plan as plan_flow
from cspi.study.synthetic import SYNTHETIC
from cspi.tasks.rollout.gate import actions
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime import prefect_session
from tests.support.policies import OWNER, config_of, invoke, new_name, write_trial

COLUMNS = {"score": "s", "treatment": "a", "outcome": "y"}


@pytest.fixture
def pilot():
    rows = SYNTHETIC["conversion"].replicate(0, 0).experiment
    return pd.DataFrame({"s": rows.score, "a": rows.treatment.astype(int), "y": rows.outcome})


def test_the_command_gives_the_plan_that_python_gives(servers, pilot, tmp_path):
    pilot.to_parquet(tmp_path / "pilot.parquet")
    settings = COLUMNS | {"data": "pilot.parquet", "baseline": "none", "learner": "linear"}
    lines = [f'{key} = "{value}"' for key, value in settings.items()]
    (tmp_path / "policy.toml").write_text("\n".join(lines))
    finished = invoke(
        plan_command,
        *("--config", tmp_path / "policy.toml", "--method", "full-band"),
        *("--cost", 0.001, "--sizes", "30000,1e5", "--json"),
    )
    assert finished.exit_code == 0, finished.stderr
    printed = json.loads(finished.stdout)

    experiment = cspi.Experiment.from_frame(pilot, **COLUMNS, cost=0.001)
    expected = plan(
        experiment, baseline="none", method="full-band", learner="linear", sizes=[30_000, 100_000]
    )
    assert printed["outlooks"] == [asdict(outlook) for outlook in expected.outlooks]
    assert (printed["rows_to_settle"], printed["baseline"]) == (expected.rows_to_settle, "none")


def test_the_baseline_can_be_the_cutoff_in_production(servers, tmp_path):
    config = config_of(new_name(), data=write_trial(tmp_path / "pilot.csv"), baseline=0.9)
    following = config.changed(baseline="production")
    with prefect_session():
        with pytest.raises(cspi.InputError, match="nothing in production yet"):
            plan_flow(following, [2_000])
        actions.configure(Journal(config.policy), config, OWNER)
        assert plan_flow(following, [2_000]) == plan_flow(config, [2_000])


def test_a_schedule_brings_a_warning_until_its_gamma_is_given(servers, tmp_path):
    config = config_of("coupon", data=write_trial(tmp_path / "pilot.csv"), schedule={"reviews": 12})
    with prefect_session():
        *others, warning = plan_flow(config, [2_000]).warnings
        assert warning.endswith("give --gamma 0.004167.")
        assert list(plan_flow(config.changed(gamma=0.004167), [2_000]).warnings) == others


def test_a_pilot_that_a_review_would_refuse_is_refused(servers, pilot, tmp_path):
    pilot.assign(a=(pilot["s"] >= 0).astype(int)).to_parquet(tmp_path / "logs.parquet")
    with prefect_session(), pytest.raises(cspi.InputError, match="holdout"):
        plan_flow(COLUMNS | {"data": str(tmp_path / "logs.parquet"), "baseline": 0})


@pytest.mark.parametrize(
    ("sizes", "remedy"),
    [("20,500", "not 20,000"), ("many", "20000,50000"), ("-5", "whole number")],
)
def test_sizes_that_cannot_be_meant_are_refused(run_cspi, sizes, remedy):
    flags = [word for role, name in COLUMNS.items() for word in (f"--{role}", name)]
    finished = run_cspi("plan", "pilot.csv", *flags, "--baseline", "none", "--sizes", sizes)
    assert finished.returncode == 2
    assert remedy in finished.stderr
