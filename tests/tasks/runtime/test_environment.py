import json
import subprocess
import sys

import pytest

from cspi.errors import InputError
from cspi.tasks.runtime import configure, flow_run_url, home, run_url, tracking_uri
from cspi.tasks.runtime.discovery import Addresses, claim_home
from cspi.tasks.runtime.failures import without_credentials
from tests.support.servers import reload_prefect_settings, user_environment

# Nothing in this file connects to a server.
UP = Addresses(prefect="http://127.0.0.1:4200", mlflow="http://127.0.0.1:5000")
SHOW_SETTINGS = """
import json, os, sys
from cspi.tasks.runtime import configure
configure()
print(json.dumps({**os.environ, "modules": list(sys.modules)}))
"""


def configured(**variables):
    """The environment and the loaded modules of a new process after `configure`."""
    command = [sys.executable, "-P", "-c", SHOW_SETTINGS]
    return json.loads(subprocess.check_output(command, env=user_environment(**variables)))


def test_by_default_state_is_under_the_home_telemetry_is_off_and_no_library_is_loaded():
    settings = configured()
    assert settings["MLFLOW_TRACKING_URI"] == f"sqlite:///{home()}/mlflow/mlflow.db"
    assert settings["PREFECT_HOME"] == str(home() / "prefect")
    assert "PREFECT_API_URL" not in settings
    assert settings["DO_NOT_TRACK"] == settings["MLFLOW_DISABLE_TELEMETRY"] == "true"
    assert settings["PREFECT_SERVER_ANALYTICS_ENABLED"] == "false"
    assert settings["GX_ANALYTICS_ENABLED"] == "false"
    assert not {"prefect", "mlflow", "great_expectations"} & set(settings["modules"])


def test_the_users_own_settings_win_even_over_servers_that_are_up():
    mine = {"MLFLOW_TRACKING_URI": "http://127.0.0.1:5001", "MLFLOW_HTTP_REQUEST_TIMEOUT": "7"}
    with claim_home() as announce:
        announce(UP)
        settings = configured(**mine)
    assert mine.items() <= settings.items()
    assert settings["PREFECT_API_URL"] == f"{UP.prefect}/api"


def test_debugging_leaves_the_libraries_logs_on():
    assert "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL" in configured(CSPI_DEBUG=0)
    assert "PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL" not in configured(CSPI_DEBUG=1)


def test_loopback_is_kept_from_a_proxy_beside_the_users_own_exceptions():
    settings = configured(http_proxy="http://127.0.0.1:3128", no_proxy="intranet")
    assert settings["no_proxy"] == "intranet,127.0.0.1"


def test_logins_move_out_of_server_urls_so_that_no_error_can_quote_them():
    settings = configured(
        MLFLOW_TRACKING_URI="http://analyst:p%40ss@127.0.0.1:5000",
        PREFECT_API_URL="http://team:a/b@c@127.0.0.1:4200/api",
    )
    assert UP.environment.items() <= settings.items()
    assert settings["MLFLOW_TRACKING_USERNAME"] == "analyst"
    assert settings["MLFLOW_TRACKING_PASSWORD"] == "p@ss"
    assert settings["PREFECT_API_AUTH_STRING"] == "team:a/b@c"


def test_servers_that_are_up_are_used_and_linked_to():
    with claim_home() as announce:
        announce(UP)
        assert tracking_uri() == UP.mlflow
        configure()
        reload_prefect_settings()
        assert run_url("3", "abc") == f"{UP.mlflow}/#/experiments/3/runs/abc"
        assert flow_run_url("abc") == f"{UP.prefect}/runs/flow-run/abc"


def test_a_file_left_by_servers_that_have_gone_is_ignored():
    with claim_home() as announce:
        announce(UP)
    assert UP.mlflow in (home() / "servers.json").read_text()
    assert tracking_uri().startswith("sqlite:")
    assert run_url("3", "abc") is None
    assert flow_run_url("abc") is None


def test_servers_that_are_still_starting_are_not_used():
    with claim_home():
        assert tracking_uri().startswith("sqlite:")


def test_servers_announced_in_a_newer_format_are_refused():
    with claim_home():
        (home() / "servers.json").write_text('{"format": 2}')
        with pytest.raises(InputError, match="newer cspi"):
            configure()


def test_defaults_follow_a_change_of_home(tmp_path, monkeypatch):
    tracking_uri()
    monkeypatch.setenv("CSPI_HOME", str(tmp_path))
    assert tracking_uri() == f"sqlite:///{tmp_path}/mlflow/mlflow.db"
    assert configured()["PREFECT_HOME"] == str(tmp_path / "prefect")


@pytest.mark.parametrize(
    "url", ["http://me:a/b#c@host/ui", "http://token@host/ui/", "http://host/ui?token=secret"]
)
def test_a_link_holds_no_credentials(url):
    assert without_credentials(url) == "http://host/ui"
