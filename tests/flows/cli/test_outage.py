"""A review that is done when MLflow stops taking it."""

import json
import os

import pytest
from sklearn.linear_model import LinearRegression

from cspi import InputError
from cspi.flows.review import review
from cspi.tasks.record.artifacts import write_json
from cspi.tasks.record.store import load_record, log_review, review_folder, unlogged_run_ids
from cspi.tasks.review import finishing
from cspi.tasks.review.demo import coupon_experiment
from cspi.tasks.runtime import ServerError, mlflow_client
from tests.flows.cli.test_past_reviews import run, run_json
from tests.support.policies import new_name
from tests.support.records import record_of
from tests.support.servers import refusing_address


class LosesMlflow(LinearRegression):
    """From its first fit on, every client finds that MLflow's port refuses connections."""

    def fit(self, x, y):
        os.environ["MLFLOW_TRACKING_URI"] = f"http://{refusing_address()}"
        return super().fit(x, y)

    def __reduce__(self):
        return LinearRegression, ()


def test_a_review_that_loses_mlflow_is_saved_and_logged_later(
    servers, tmp_path, monkeypatch, caplog
):
    coupon_experiment(3000).to_csv(tmp_path / "rows.csv", index=False)
    settings = {"score": "risk", "treatment": "coupon", "outcome": "spend", "baseline": "none"}
    settings |= {"data": tmp_path / "rows.csv", "learner": LosesMlflow(), "policy": new_name()}
    monkeypatch.setenv("CSPI_HOME", str(tmp_path))  # Where no other test's review is waiting.
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    monkeypatch.setattr(finishing, "RETRY_DELAYS", [0, 0])
    monkeypatch.setattr(finishing.log, "handlers", [caplog.handler])
    monkeypatch.setattr(finishing.log, "propagate", False)
    with pytest.raises(ServerError, match=r"saved in .*cspi runs --sync"):
        review(settings)
    assert caplog.text.count("Trying again") == 2

    os.environ["MLFLOW_TRACKING_URI"] = servers.mlflow_url
    (run_id,) = unlogged_run_ids()
    saved = json.loads((review_folder(run_id) / "decision.json").read_text())
    assert mlflow_client().get_run(run_id).info.status == "RUNNING"
    before = run("runs", "--policy", settings["policy"], "--json")
    assert [listed["status"] for listed in json.loads(before.stdout)["runs"]] == ["unlogged"]
    assert "cspi runs --sync" in before.stderr

    (logged,) = run_json("runs", "--policy", settings["policy"], "--sync")["runs"]
    assert (logged["status"], logged["decision"]) == ("finished", "adopt")
    assert mlflow_client().get_run(run_id).info.status == "FINISHED"
    assert not unlogged_run_ids()
    assert load_record(run_id).decision.reason == saved["reason"]
    assert log_review(run_id).decision == load_record(run_id).decision  # A second sync is safe.


def test_a_review_that_waits_to_be_logged_cannot_be_loaded_yet(servers, tmp_path, monkeypatch):
    monkeypatch.setenv("CSPI_HOME", str(tmp_path))
    run_id = mlflow_client().create_run("0").info.run_id
    write_json(review_folder(run_id) / "review.json", record_of(None, run_id))
    with pytest.raises(InputError, match="not in MLflow yet"):
        load_record(run_id)
