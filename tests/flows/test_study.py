import json

import pandas as pd
import pytest
from prefect import get_client
from prefect.client.schemas.filters import FlowRunFilter

from cspi import InputError
from cspi.flows.study import local_runner, study
from cspi.study.replicates import cells_of, run_replicates
from cspi.study.summary import summarise
from cspi.study.synthetic import SYNTHETIC
from cspi.tasks.runtime import mlflow_client, prefect_session
from cspi.tasks.study.settings import StudySettings
from cspi.tasks.study.simulating import BATCH, build_worlds


def run_here(**settings):
    with prefect_session():
        return study.with_options(task_runner=local_runner(1))(StudySettings(**settings))


def test_two_workers_give_the_results_of_one_plain_loop(servers, run_cspi, tmp_path):
    finished = run_cspi(
        *("study", "--worlds", "dgp3", "--methods", "cspi,naive", "--gammas", "0.3"),
        *("--replicates", BATCH + 5, "--workers", 2, "--out", tmp_path, "--json"),
    )
    assert finished.returncode == 0, finished.stderr
    assert finished.stderr.splitlines()[0] == "Simulating dgp3"
    assert all("replicates" in line for line in finished.stderr.splitlines()[1:])
    printed = json.loads(finished.stdout)

    world = SYNTHETIC["dgp3"]
    cells = cells_of(world, ["cspi", "naive"], [True, False], [0.3])
    choices = run_replicates(world, cells, range(BATCH + 5), learner="linear", seed=0)
    assert printed["results"] == [vars(result) for result in summarise(world, cells, choices)]
    assert json.loads((tmp_path / "study.json").read_text()) == printed

    flow_run = mlflow_client().get_run(printed["run_id"]).data.tags["prefect.flow_run_id"]
    with get_client(sync_client=True) as client:
        tasks = client.read_task_runs(flow_run_filter=FlowRunFilter(id={"any_": [flow_run]}))
    assert [task.name for task in tasks].count("replicates") == 2
    assert all(task.state.is_completed() for task in tasks)


def test_the_table_and_every_figure_are_in_the_folder_and_in_mlflow(servers, tmp_path):
    (tmp_path / "private.txt").write_text("not the study's")
    result = run_here(
        worlds=["dgp2", "dgp3", "small-arm"], gammas=[0.2], replicates=3, out=str(tmp_path)
    )
    figures = ["figure-1-selection", "figure-2-power", "figure-3-harm", "hard-worlds"]
    files = {"results.csv", "study.json", *(f"{name}.png" for name in figures)}
    assert {path.name for path in tmp_path.iterdir()} == files | {"private.txt"}
    assert {item.path for item in mlflow_client().list_artifacts(result.run_id)} == files

    run = mlflow_client().get_run(result.run_id)
    table = pd.read_csv(tmp_path / "results.csv").set_index(["world", "method", "guard"])
    logged = run.data.metrics["dgp2/full-band-guarded/gamma-0.2/gain"]
    assert logged == pytest.approx(table["gain"]["dgp2", "full-band", True])
    assert (run.info.status, run.data.params["replicates"]) == ("FINISHED", "3")


def test_a_study_that_cannot_run_is_refused_and_its_run_is_closed(servers, tmp_path):
    with pytest.raises(InputError, match="None of these methods"):
        run_here(worlds=["rare"], methods=["oracle"])
    client = mlflow_client()
    experiment = client.get_experiment_by_name("cspi-study").experiment_id
    assert client.search_runs([experiment], "attributes.status = 'FAILED'")

    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot write to the folder"):
        run_here(worlds=["rare"], out=str(tmp_path / "file"))


def test_the_truth_of_jobs_is_its_weighted_effect(shared_data):
    (world,) = build_worlds.fn(
        StudySettings(worlds=["jobs"], jobs=str(shared_data / "behaghel.csv"))
    )
    assert world.truth[0, 0] == pytest.approx(0.013, abs=0.005)
    assert len(world.replicate(0, 0).experiment) == 25_000


def test_another_table_is_not_taken_for_jobs(tmp_path):
    (tmp_path / "other.csv").write_text("age,Y\n30,1\n")
    with pytest.raises(InputError, match="A_public"):
        build_worlds.fn(StudySettings(worlds=["jobs"], jobs=str(tmp_path / "other.csv")))
