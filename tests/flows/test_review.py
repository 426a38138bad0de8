import json
import sqlite3
import uuid
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter

import cspi
from cspi.flows.review import review
from cspi.settings import METHOD_NAMES
from cspi.tasks.config.checked import Config
from cspi.tasks.record.store import experiment_name, load_record
from cspi.tasks.review.demo import coupon_experiment
from cspi.tasks.runtime import experiment_id, mlflow_client, prefect_session

pytestmark = pytest.mark.usefixtures("servers")

ROLES = {
    "score": "risk",
    "treatment": "coupon",
    "outcome": "spend",
    "covariates": ["past_*", "channel"],
    "cost": 2,
}
STAGES = [
    *("load", "validate", "split", "spend budget", "fit nuisances"),
    *("select cutoffs", "safety test", "final choice", "record"),
]


@pytest.fixture(scope="module")
def frame():
    return coupon_experiment(5000)


def settings_for(frame, folder, **changes):
    frame.to_csv(folder / "rows.csv", index=False)
    policy = f"review-{uuid.uuid4().hex}"
    return (
        ROLES | {"data": str(folder / "rows.csv"), "baseline": "none", "policy": policy} | changes
    )


def run_flow(settings):
    with prefect_session():
        return review(settings)


def only_run(settings):
    (run,) = mlflow_client().search_runs([experiment_id(experiment_name(settings["policy"]))])
    return run


def prefect_view(run):
    flow_run_id = run.data.tags["prefect.flow_run_id"]
    with get_client(sync_client=True) as client:
        tasks = client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [flow_run_id]}))
        return client.read_flow_run(flow_run_id), sorted(tasks, key=lambda task: task.start_time)


@pytest.fixture(scope="module")
def adopted(servers, frame, tmp_path_factory):
    return run_flow(settings_for(frame, tmp_path_factory.mktemp("adopted"), seed=3))


@pytest.fixture(scope="module")
def artifacts(adopted, tmp_path_factory):
    folder = tmp_path_factory.mktemp("artifacts")
    return Path(mlflow_client().download_artifacts(adopted.run_id, "", str(folder)))


def test_the_flow_and_improve_agree_with_the_default_settings(adopted, frame):
    experiment = cspi.Experiment.from_frame(frame, **ROLES)
    assert adopted.decision.adopted
    assert adopted.decision == cspi.improve(experiment, baseline="none", seed=3)


@pytest.mark.parametrize("method", METHOD_NAMES)
def test_the_flow_and_improve_agree_for_every_method_and_goal(method, frame, tmp_path):
    rng = np.random.default_rng(0)
    frame = frame.assign(
        w=rng.integers(1, 4, 5000), home=frame["customer"] // 2, calls=rng.poisson(2, 5000)
    )
    roles = ROLES | {"weight": "w", "cluster": "home"}
    rails = [] if method == "hcpi-finite" else [cspi.Guardrail("calls", 0.5, lower_is_better=True)]
    question = {"method": method, "learner": "linear", "seed": 7, "gamma": 0.1, "baseline": 0.8}
    goal, options = (
        {"min_gain": 0.05, "max_share": 0.6},
        {"folds": 3, "tune_share": 0.3, "scale": 150},
    )
    settings = roles | question | goal | options | {"guardrails": [vars(rail) for rail in rails]}

    result = run_flow(settings_for(frame, tmp_path, **settings))

    experiment = cspi.Experiment.from_frame(
        frame, **roles, guardrails=[rail.name for rail in rails]
    )
    direct = cspi.improve(
        experiment,
        **question,
        goal=cspi.Goal(**goal, guardrails=rails),
        options=cspi.Options(**options),
    )
    assert result.decision == load_record(result.run_id).decision
    # Warnings differ in how they number rows: a file's count from 2, a frame's from 0.
    assert replace(result.decision, warnings=direct.warnings) == direct
    assert any("new experiment" in text for text in result.record.advice) != direct.adopted


def test_prefect_holds_every_stage_as_completed_and_both_runs_point_to_each_other(adopted):
    run = mlflow_client().get_run(adopted.run_id)
    flow_run, tasks = prefect_view(run)
    assert [task.name for task in tasks] == STAGES
    assert {task.state_name for task in tasks} == {flow_run.state_name} == {"Completed"}
    assert f"mlflow-run:{adopted.run_id}" in flow_run.tags


def test_the_run_holds_settings_lineage_and_the_decision(adopted):
    run, decision = mlflow_client().get_run(adopted.run_id), adopted.decision
    params, metrics, tags = run.data.params, run.data.metrics, run.data.tags
    assert run.info.status == "FINISHED"
    assert (params["seed"], params["baseline"], params["folds"]) == ("3", "none", "5")
    assert json.loads(params["covariates"]) == ["past_spend", "channel"]
    assert (metrics["cutoff"], metrics["lower_bound"]) == (decision.cutoff, decision.lower_bound)
    assert metrics["r_squared/test/outcome/treated"] > 0.5
    assert (tags["cspi.decision"], tags["cspi.reason"]) == ("adopt", decision.reason)
    assert tags["version.numpy"] == np.__version__
    assert len(tags["cspi.data_sha256"]) == 64
    assert tags["cspi.data_sha256"].startswith(run.inputs.dataset_inputs[0].dataset.digest)


def test_a_reviewer_can_check_each_stage_from_the_artifacts(adopted, artifacts, frame):
    assert json.loads((artifacts / "validation/result.json").read_text())["success"]
    assert json.loads((artifacts / "validation/suite.json").read_text())["expectations"]

    split = pd.read_parquet(artifacts / "split.parquet")
    assert split["row"].tolist() == list(range(2, 5002))
    assert (split["side"] == "tune").sum() == pytest.approx(1000, abs=1)
    assert set(split["fold"]) == set(split["all_rows_fold"]) == set(range(5))

    for side in ("tune", "test", "all"):
        assert len(json.loads((artifacts / f"models/{side}.json").read_text())["models"]) == 10
        estimates = pd.read_csv(artifacts / f"estimates/{side}.csv")
        covariance = pd.read_csv(artifacts / f"estimates/{side}-covariance.csv", index_col="cutoff")
        assert list(covariance.index) == list(covariance.columns) == list(estimates["cutoff"])
        assert_allclose(np.diag(covariance), estimates["se"] ** 2)
        rows = len(frame) if side == "all" else (split["side"] == side).sum()
        assert estimates.loc[0, ["treated_rows_moved", "control_rows_moved"]].sum() == rows

    selection = pd.read_csv(artifacts / "test/selection.csv")
    bounds = pd.read_csv(artifacts / "test/bounds.csv", dtype={"cutoff": str})
    assert set(selection["cutoff"][selection["selected"]]) == set(bounds["cutoff"])
    assert selection["pass_probability"].between(0, 1).all()
    assert pd.read_csv(artifacts / "test/selection-trace.csv")["added"].sum() == len(bounds) - 1
    assert json.loads((artifacts / "decision.json").read_text()) == adopted.summary()
    assert (artifacts / "report.html").read_text() == adopted.report.read_text()


def test_failed_validation_stops_before_any_fit_and_is_recorded(frame, tmp_path):
    broken = frame.copy()
    broken.loc[10, "spend"], broken.loc[20, "risk"] = np.inf, np.nan
    settings = settings_for(broken, tmp_path)
    with pytest.raises(cspi.InputError, match=r'(?s)(?=.*"spend".*row 12)(?=.*"risk".*row 22)'):
        run_flow(settings)

    run = only_run(settings)
    assert (run.info.status, run.data.tags["cspi.validation"]) == ("FAILED", "failed")
    assert load_record(run.info.run_id).decision is None
    kept = {artifact.path for artifact in mlflow_client().list_artifacts(run.info.run_id)}
    assert kept == {"validation", "review.json", "report.html"}
    assert [task.name for task in prefect_view(run)[1]] == ["load", "validate"]


def test_bad_data_is_not_retried(frame, tmp_path):
    settings = settings_for(frame, tmp_path, score="rsik")
    experiment_id(f"cspi/{settings['policy']}")  # Only a policy that is known records a typo.
    with pytest.raises(cspi.InputError, match='Did you mean "risk"'):
        run_flow(settings)
    run = only_run(settings)
    assert run.info.status == "FAILED"
    assert "rsik" in run.data.tags["cspi.error"]
    assert [(task.name, task.run_count) for task in prefect_view(run)[1]] == [("load", 1)]


def test_a_password_reaches_no_store(servers, frame, tmp_path):
    secret = uuid.uuid4().hex
    with sqlite3.connect(tmp_path / "rows.db") as connection:
        frame.to_sql("rows", connection)
    url = f"sqlite:///{tmp_path / 'rows.db'}?password={secret}"
    settings = settings_for(frame, tmp_path, data=url, query="select * from rows", learner="linear")

    with pytest.warns(match="password"):  # SQLite has no use for one.
        result = run_flow(Config(settings))

    assert prefect_view(only_run(settings))[0].parameters["settings"]["data"].endswith("=***")
    assert servers.files_holding(result.run_id)
    assert servers.files_holding(secret) == []
