"""tests/infra has the same against a team's real servers."""

import os

import pytest

from cspi.errors import InputError
from cspi.flows.cli import cli
from cspi.flows.review import review
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime import ServerError, configure, home, prefect_session, tracking_uri
from cspi.tasks.runtime.discovery import Addresses, claim_home, home_login
from cspi.tasks.runtime.team_home import mark_as_teams, settle_login
from tests.support.policies import SETTINGS
from tests.support.servers import refusing_address


def leave_a_workers_log():
    (home() / "logs").mkdir()
    (home() / "logs" / "prefect-worker.log").touch()


@pytest.mark.parametrize("mark", [mark_as_teams, leave_a_workers_log])
def test_with_its_servers_down_a_teams_home_is_refused_and_gets_no_store(mark):
    mark()
    configure()
    for use in (lambda: Journal("coupon"), lambda: review(SETTINGS), prefect_session().__enter__):
        with pytest.raises(ServerError, match=r"servers are down.*infra/team\.py"):
            use()
    with pytest.raises(InputError, match="second, empty record"):
        cli(["up", "--prefect-port=0", "--mlflow-port=0"], standalone_mode=False)
    assert cli(["runs", "--help"], standalone_mode=False) == 0
    assert not list(home().rglob("*.db"))


def test_a_server_that_the_user_names_is_still_used(monkeypatch):
    mark_as_teams()
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://{refusing_address()}")
    assert tracking_uri() == os.environ["MLFLOW_TRACKING_URI"]


def test_a_login_is_made_once_and_a_given_one_is_never_stored():
    made, file = settle_login(None), home() / "prefect-login"
    file.chmod(0o644)
    assert (settle_login(None), file.stat().st_mode & 0o007) == (made, 0)
    assert (settle_login("team:secret"), file.exists()) == ("team:secret", False)
    assert settle_login(None) != made


def test_the_homes_login_goes_to_its_own_server_alone():
    login, own = settle_login(None), f"http://{refusing_address()}"
    with claim_home() as announce:
        announce(Addresses(prefect=own, mlflow=own))
        assert home_login(f"{own}/api") == login
        assert home_login(f"{own}/another/api") is None
    assert home_login(f"{own}/api") is None
