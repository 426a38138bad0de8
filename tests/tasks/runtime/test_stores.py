"""MLflow as others run it: with logins, on a file store, or with artifacts it cannot write."""

import traceback
from contextlib import contextmanager
from dataclasses import replace

import pytest
from mlflow.cli import cli as mlflow_command

from cspi.errors import InputError
from cspi.flows.review import review
from cspi.flows.study import study
from cspi.tasks.record.run import Run
from cspi.tasks.record.store import experiment_name, review_folder, review_runs
from cspi.tasks.review import finishing
from cspi.tasks.rollout import handlers
from cspi.tasks.rollout.gate.submission import read_submission
from cspi.tasks.rollout.journal import store
from cspi.tasks.rollout.journal.store import JOURNALS, Journal
from cspi.tasks.rollout.serving.registry import model_name
from cspi.tasks.runtime import ServerError, experiment_id, mlflow_client, tracking_uri
from cspi.tasks.runtime.failures import AccessError, may_pass
from cspi.tasks.runtime.processes import LOOPBACK, Process, listen, wait_for
from cspi.tasks.study.settings import StudySettings
from tests.support.policies import OWNER, config_of, new_name, registered, start, write_trial

PASSWORD = "a-long-enough-secret"
AUTH_CONFIG = """
[mlflow]
default_permission = READ
database_uri = sqlite:///{}/users.db
admin_username = admin
authorization_function = mlflow.server.auth:authenticate_request_basic_auth
auth_cache_ttl_seconds = 600
"""


@pytest.fixture
def config(servers, tmp_path, monkeypatch):
    """A policy on a home of its own. Its flows report to the shared Prefect."""
    monkeypatch.setenv("CSPI_HOME", str(tmp_path / "home"))
    monkeypatch.delenv("MLFLOW_TRACKING_URI")
    return config_of(new_name(), data=write_trial(tmp_path / "coupons.csv"))


@contextmanager
def own_mlflow(monkeypatch, *flags, **settings):
    with listen(0) as listener:
        port = listener.getsockname()[1]
    command = ["mlflow", "server", "--host", LOOPBACK, "--port", str(port), "--workers", "1"]
    settings |= {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false", "MLFLOW_TRACKING_URI": None}
    with Process("MLflow server", [*command, *flags], settings) as server:
        url = f"http://{LOOPBACK}:{port}"
        wait_for(f"{url}/health", [server])
        monkeypatch.setenv("MLFLOW_TRACKING_URI", url)
        yield url


def looks(policy):
    return sum(account.looks for account in Journal(policy).state.accounts.values())


def test_a_second_user_is_told_what_to_ask_for_and_with_that_can_do_everything(
    config, tmp_path, monkeypatch
):
    pytest.importorskip("flask_wtf")
    from mlflow.server.auth.client import AuthServiceClient

    policy = config.policy
    (tmp_path / "auth.ini").write_text(AUTH_CONFIG.format(tmp_path))
    mlflow_client()

    def sign_in(user):
        monkeypatch.setenv("MLFLOW_TRACKING_USERNAME", user)
        monkeypatch.setenv("MLFLOW_TRACKING_PASSWORD", PASSWORD)

    def grant(kind, resource, permission):
        sign_in("admin")
        users.grant_user_permission("second", kind, resource, permission)
        sign_in("second")

    def refusal(action, *arguments):
        with pytest.raises(AccessError) as caught:
            action(*arguments)
        assert not may_pass(caught.value)
        assert PASSWORD not in "".join(traceback.format_exception(caught.value))
        return str(caught.value)

    with own_mlflow(
        monkeypatch,
        "--app-name=basic-auth",
        MLFLOW_BACKEND_STORE_URI=tracking_uri(),
        MLFLOW_AUTH_CONFIG_PATH=str(tmp_path / "auth.ini"),
        MLFLOW_AUTH_ADMIN_PASSWORD=PASSWORD,
        MLFLOW_FLASK_SERVER_SECRET_KEY=PASSWORD,
    ) as url:
        assert "Set MLFLOW_TRACKING_USERNAME" in refusal(review_runs)
        sign_in("admin")
        users = AuthServiceClient(url)
        for user in ("first", "second"):
            users.create_user(user, PASSWORD)
        sign_in("first")
        run_id = (reviewed := review(config)).run_id
        start(read_submission(run_id))

        sign_in("second")
        assert len(review_runs(policy)) == 1
        said = refusal(review, config)
        assert f"the user second permission to create run (the experiment cspi/{policy})" in said
        assert f"(the experiment {JOURNALS})" in refusal(handlers.halt, policy, OWNER)
        upload = mlflow_client().log_text
        assert f"(the experiment cspi/{policy})" in refusal(upload, run_id, "text", "note.txt")
        late = replace(reviewed.record, decision=None)
        with monkeypatch.context() as without_waits:
            without_waits.setattr(finishing, "time", None)  # A second try would sleep first.
            said = refusal(finishing.finish, Run(late.lineage, review_folder(run_id)), late)
        assert "`cspi runs --sync`. MLflow at " in said

        for name in (experiment_name(policy), JOURNALS):
            grant("experiment", experiment_id(name), "EDIT")
        halted = handlers.halt(policy, OWNER)
        assert halted.event
        assert f"(the registered model {model_name(policy)})" in halted.registry_fault

        grant("registered_model", model_name(policy), "MANAGE")
        assert review(config).decision.adopted
        for action in (handlers.resume, handlers.roll_back):
            assert action(policy, OWNER).registry_fault is None
        assert set(registered(policy)) == {"live", "production"}


def test_an_unwritable_artifact_store_shows_before_anything_is_spent(config, tmp_path):
    (tmp_path / "file").touch()  # Not even root can make a folder under it.
    for name in (experiment_name(config.policy), "cspi-study"):
        mlflow_client().create_experiment(name, (tmp_path / "file" / "artifacts").as_uri())
    with pytest.raises(ServerError, match=r"artifact store at file:.*nothing was tested or spent"):
        review(config)
    assert looks(config.policy) == 0
    assert [run.info.status for run in review_runs(config.policy)] == ["FAILED"]
    with pytest.raises(ServerError, match="artifact store"):
        study(StudySettings())


@pytest.mark.parametrize("uri", ["{}/mlruns", "file://{}/mlruns"])
def test_a_file_store_is_refused_without_the_advice_to_allow_it(uri, tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_TRACKING_URI", uri.format(tmp_path))
    with pytest.raises(InputError, match="migrate-filestore") as caught:
        mlflow_client()
    assert "ALLOW" not in str(caught.value)


def test_a_journal_on_a_file_store_can_be_read_stopped_and_moved_but_not_continued(
    config, tmp_path, monkeypatch
):
    folder, policy = tmp_path / "mlruns", config.policy
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", folder.as_uri())
    with monkeypatch.context() as as_earlier_versions_did:
        as_earlier_versions_did.setattr(store, "require_database_store", lambda: None)
        handlers.configure(config, OWNER)

    def require_refusals():
        for action in (lambda: review(config), lambda: handlers.resume(policy, OWNER)):
            with pytest.raises(InputError, match="file store is not safe"):
                action()
        assert (looks(policy), review_runs(policy)) == (0, [])

    assert handlers.halt(policy, OWNER).event
    require_refusals()
    with own_mlflow(monkeypatch, MLFLOW_BACKEND_STORE_URI=folder.as_uri()):
        require_refusals()

    database = f"sqlite:///{tmp_path}/moved.db"
    move = ["migrate-filestore", "--source", str(folder), "--target", database]
    mlflow_command(move, standalone_mode=False)
    monkeypatch.setenv("MLFLOW_TRACKING_URI", database)
    resumed = handlers.resume(policy, OWNER)
    assert (bool(resumed.event), resumed.registry_fault) == (True, None)
