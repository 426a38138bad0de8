"""Reviews and studies on a real scheduler with two workers."""

import json
import os
import signal
import sqlite3

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from prefect import get_client
from prefect.client.schemas.filters import FlowFilter
from prefect.client.schemas.sorting import FlowRunSort

from cspi import InputError
from cspi.flows.cli import cli
from cspi.flows.review import review as review_flow
from cspi.tasks.partitioned import connection, fitting, partitions
from cspi.tasks.record.store import load_record
from cspi.tasks.review.reproduction import recompute, was_partitioned
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime import ServerError, mlflow_client
from tests.support.partitioned import (
    SETTINGS,
    assert_same_decision,
    config_for,
    in_memory,
    rows,
    write_parts,
)
from tests.support.release import differences
from tests.support.servers import refusing_address, wait_until

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
dask = pytest.importorskip("dask")

# Workers fork from one process that has done the imports, and spend no time watching themselves.
FRUGAL = {
    "distributed.worker.multiprocessing-method": "forkserver",
    "distributed.worker.profile.enabled": False,
    "distributed.worker.memory.monitor-interval": "1 s",
    "distributed.admin.tick.interval": "1 s",
}
IMPORTED = ["distributed", "cspi.tasks.review.backends", "cspi.flows.study", "prefect_dask"]


@pytest.fixture(scope="module")
def cluster(servers, tmp_path_factory):
    with dask.config.set(FRUGAL):
        distributed.utils.get_mp_context().set_forkserver_preload(IMPORTED)
        with distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            local_directory=str(tmp_path_factory.mktemp("workers")),
        ) as running:
            yield running


def cspi(*words):
    return CliRunner().invoke(cli, list(map(str, words)), catch_exceptions=False)


def artifacts_of(run_id):
    return {item.path for item in mlflow_client().list_artifacts(run_id)}


def test_a_review_survives_a_killed_worker_and_decides_as_in_memory(cluster, tmp_path, monkeypatch):
    config = config_for(write_parts(rows(), tmp_path), policy="partitioned", seed=3)
    monkeypatch.setattr(partitions, "PARTITION_ROWS", 600)
    fit_models, killed = fitting.fit_models, []

    def fit_then_kill(workers, seated, *arguments):
        models = fit_models(workers, seated, *arguments)
        (address, *_) = workers.client.who_has(seated.seats)[seated.seats[0].key]
        killed.append(workers.client.run(os.getpid, workers=[address])[address])
        os.kill(killed[0], signal.SIGKILL)
        return models

    with monkeypatch.context() as patch:
        patch.setattr(fitting, "fit_models", fit_then_kill)
        review = review_flow(config, scheduler=cluster.scheduler_address)

    assert killed[0] not in [nanny.pid for nanny in cluster.workers.values()]
    assert review.decision.adopted
    assert_same_decision(review.decision, in_memory(config)[2])
    record, run = load_record(review.run_id), mlflow_client().get_run(review.run_id)
    assert (run.info.status, run.data.tags["cspi.partitions"]) == ("FINISHED", "6")
    assert was_partitioned(record)
    assert record.budget.looks == 1
    assert record.quality["test"][0].r_squared > 0.3
    assert {"split.json", "models", "validation", "report.html"} <= artifacts_of(review.run_id)
    assert recompute(config)[0].summary == record.data


def flags(data, **settings):
    words = [data, "--json"]
    for key, value in (SETTINGS | settings).items():
        value = ",".join(value) if isinstance(value, list) else value
        words += [f"--{key.replace('_', '-')}", *[value] * (value is not True)]
    return words


def test_pairs_and_a_learnt_score_go_from_dry_run_to_reproduction(cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "_BYTES_WORTH_SHARING", 20_000)
    frame = rows(2_000).assign(pair=np.arange(2_000) % 1_000, a=np.repeat([0, 1], 1_000))
    data = write_parts(frame.assign(y=frame.a * frame.x + frame.s), tmp_path / "data", files=2)
    settings = {"policy": "pairs-on-cluster", "strata": ["pair"], "cap": "99%"}
    on_cluster = ["--scheduler", cluster.scheduler_address]

    for words in (["review", "--dry-run"], ["plan", "--sizes", 4_000]):
        words += flags(data, **settings, cutoffs=["-1", "0", "1"], method="full-band")
        here, there = (json.loads(cspi(*words, *more).stdout) for more in ([], on_cluster))
        key = "detectable" if "review" in words else "outlooks"
        assert here[key]
        assert differences(here[key], there[key]) == []

    settings["learn_score"] = True
    run_id = json.loads(cspi("review", *flags(data, **settings), *on_cluster).stdout)["run_id"]
    record = load_record(run_id)
    assert was_partitioned(record)
    assert record.decision.rule.learnt
    assert_same_decision(record.decision, in_memory(config_for(data, **settings))[2])
    assert cspi("reproduce", run_id).exit_code == 0


def test_units_spread_over_files_are_refused_until_the_data_goes_whole(cluster, tmp_path):
    frame = rows(600).assign(id=range(600))
    data = write_parts(pd.concat([frame, frame.assign(y=1.0)]), tmp_path / "data", files=2)
    words = ["review", "--dry-run", "--scheduler", cluster.scheduler_address]
    words += flags(data, unit_id="id", combine="sum")
    with pytest.raises(InputError, match="with --whole"):
        cspi(*words)
    assert cspi(*words, "--whole").exit_code == 0


def test_a_scheduled_review_spends_one_share_and_a_tiny_arm_none(cluster, tmp_path):
    settings = SETTINGS | {"policy": "scheduled-on-cluster", "data": "rows.parquet", "folds": 2}
    lines = (f"{key} = {json.dumps(value)}" for key, value in settings.items())
    (tmp_path / "policy.toml").write_text("\n".join([*lines, "[schedule]", "reviews = 2"]))
    words = ["schedule", tmp_path / "policy.toml", "--once", "--json"]
    words += ["--scheduler", cluster.scheduler_address]

    rows(90).to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(InputError, match="too few for a partitioned review"):
        cspi(*words)
    rows(600).to_parquet(tmp_path / "rows.parquet")
    record = load_record(json.loads(cspi(*words).stdout)["run_id"])

    assert was_partitioned(record)
    assert (record.decision.gamma, record.budget.spent) == (0.025, 0.025)
    assert Journal(record.policy).state.looks[record.budget.look].event.scheduled


def test_a_study_on_the_cluster_gives_the_local_results(cluster):
    words = ["study", "--worlds", "dgp3", "--methods", "naive", "--gammas", "0.2", "--json"]
    words += ["--guard", "off", "--replicates", 51, "--cutoffs", "-1,0,1"]
    there = json.loads(cspi(*words, "--scheduler", cluster.scheduler_address).stdout)
    here = json.loads(cspi(*words, "--workers", 1).stdout)
    assert there["results"] == here["results"] != []
    done = cluster.scheduler.task_prefixes
    assert any("run_batch" in name or "replicates" in name for name in done), list(done)


def test_one_failing_policy_does_not_stop_the_others(cluster, tmp_path, monkeypatch):
    with sqlite3.connect(tmp_path / "rows.db") as database:
        rows(600).to_sql("rows", database, index=False)
    rows(600).assign(a=1).to_csv(tmp_path / "one-arm.csv", index=False)
    monkeypatch.setenv("FOLDER", str(tmp_path))  # The workers were started without either.
    monkeypatch.setenv("SECRET", "s3cret")
    policies = {
        "sound": {"data": "sqlite:///${FOLDER}/rows.db", "query": "select * from rows"},
        "refused": {"data": "one-arm.csv"},
        "misspelt": {"data": "one-arm.csv", "gama": 0.1},
        "unreadable": {"data": "nosuch://owner:${SECRET}@127.0.0.1/db", "query": "select 1"},
    }
    words = ["review", "--json", "--scheduler", cluster.scheduler_address]
    for name, settings in policies.items():
        settings = SETTINGS | settings | {"policy": f"many-{name}"}
        lines = (f"{key} = {json.dumps(value)}" for key, value in settings.items())
        (tmp_path / f"{name}.toml").write_text("\n".join(lines))
        words += ["--config", tmp_path / f"{name}.toml"]

    result = cspi(*words)

    sound, refused, misspelt, unreadable = json.loads(result.stdout)["reviews"]
    assert result.exit_code == 2
    assert [entry["exit_code"] for entry in (sound, refused, misspelt, unreadable)] == [0, 2, 2, 2]
    assert "no control rows" in refused["error"]
    assert "gamma" in misspelt["error"]
    record = load_record(sound["review"]["run_id"])
    summary, _, expected = in_memory(config_for(**policies["sound"]))
    assert_same_decision(record.decision, expected)
    assert (record.data, was_partitioned(record)) == (summary, False)
    assert "${FOLDER}" in record.settings["data"]
    assert {"split.parquet", "models"} <= artifacts_of(record.lineage.run_id)
    # Filtered and sorted, because one answer holds only 200 runs and other tests add theirs.
    flows = FlowFilter(name={"any_": ["cspi-many-reviews", "cspi-review"]})
    latest = FlowRunSort.START_TIME_DESC
    with get_client(sync_client=True) as client:
        stored = [
            run.model_dump_json() for run in client.read_flow_runs(flow_filter=flows, sort=latest)
        ]
    assert any("many-unreadable" in run for run in stored)
    assert "s3cret" not in f"{result.output}{stored}{cluster.scheduler.transition_log}"


def test_a_job_is_opened_by_a_worker_and_never_by_the_scheduler(cluster):
    class OpenersPid:
        def __reduce__(self):
            return os.getpid, ()

    with connection.connect(cluster.scheduler_address) as workers:
        opener = workers.run(int, OpenersPid())
    assert opener in [nanny.pid for nanny in cluster.workers.values()]


@pytest.mark.slow
def test_a_cluster_whose_workers_have_gone_is_told(monkeypatch):
    monkeypatch.setattr(connection, "WORKER_SECONDS", 0.1)
    monkeypatch.setattr(connection, "_POLL_SECONDS", 0.1)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "processes": False}
    with distributed.LocalCluster(n_workers=1, protocol="tcp", **options) as small:
        with connection.connect(small.scheduler_address) as workers:
            small.scale(0)
            wait_until(lambda: not small.scheduler.workers)
            with pytest.raises(ServerError, match="no active worker"):
                workers.run(abs, -1)
        with pytest.raises(ServerError, match="has no workers"):
            connection.reachable(small.scheduler_address)


def test_an_address_that_cannot_be_used_is_told(monkeypatch):
    with pytest.raises(ServerError, match="No Dask scheduler answers at tcp://127"):
        connection.reachable(refusing_address())
    with pytest.raises(InputError, match="such as tcp://host:8786"):
        connection.reachable("nosuch://127.0.0.1")
    monkeypatch.setattr(connection, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"cspi\[dask\]"):
        connection.reachable(refusing_address())
