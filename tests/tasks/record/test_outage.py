import json

import pytest
from sklearn.linear_model import LinearRegression

from cspi.flows.review import review
from cspi.tasks.record.store import load_record, log_review, review_folder, unlogged_run_ids
from cspi.tasks.review import finishing
from cspi.tasks.review.demo import coupon_experiment
from cspi.tasks.runtime import ServerError, mlflow_client, prefect_session, tracking_uri
from cspi.tasks.runtime.processes import listen, url_of
from cspi.tasks.runtime.storage import mlflow_artifacts
from cspi.tasks.runtime.supervisor import start_mlflow
from tests.support.servers import mlflow_answers, wait_until


def test_a_review_that_loses_mlflow_is_saved_and_logged_later(
    servers, tmp_path, monkeypatch, caplog
):
    monkeypatch.setenv("CSPI_HOME", str(tmp_path))
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    mlflow_client()
    embedded, listener = tracking_uri(), listen(0)
    url = url_of(listener)
    store = {
        "MLFLOW_BACKEND_STORE_URI": embedded,
        "MLFLOW_DEFAULT_ARTIFACT_ROOT": mlflow_artifacts().as_uri(),
    }
    server = start_mlflow(listener, store)

    class StopsMlflow(LinearRegression):
        def fit(self, x, y):
            if mlflow_answers(url):
                server.__exit__()
            return super().fit(x, y)

        def __reduce__(self):
            return LinearRegression, ()

    coupon_experiment(3000).to_csv(tmp_path / "rows.csv", index=False)
    settings = {"score": "risk", "treatment": "coupon", "outcome": "spend", "baseline": "none"}
    settings |= {"data": tmp_path / "rows.csv", "learner": StopsMlflow()}
    monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    monkeypatch.setattr(finishing, "RETRY_DELAYS", [0, 0])
    monkeypatch.setattr(finishing.log, "handlers", [caplog.handler])
    monkeypatch.setattr(finishing.log, "propagate", False)
    try:
        wait_until(lambda: server.check() or mlflow_answers(url))
        with pytest.raises(ServerError, match=r"saved in .*cspi runs --sync"), prefect_session():
            review(settings)
    finally:
        if mlflow_answers(url):
            server.__exit__()
    assert caplog.text.count("Trying again") == 2

    (run_id,) = unlogged_run_ids()
    saved = json.loads((review_folder(run_id) / "decision.json").read_text())
    monkeypatch.setenv("MLFLOW_TRACKING_URI", embedded)
    assert mlflow_client().get_run(run_id).info.status == "RUNNING"
    log_review(run_id)
    assert mlflow_client().get_run(run_id).info.status == "FINISHED"
    assert load_record(run_id).decision.reason == saved["reason"]
    assert not unlogged_run_ids()
