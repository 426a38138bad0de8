"""The names of sites here are only the text of headers: every request goes to our own server."""

import httpx
import pytest
from starlette.responses import PlainTextResponse
from starlette.testclient import TestClient
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from cspi.tasks.runtime.origins import guarded
from tests.support.servers import PATIENCE

FOREIGN = "https://other.example"


def require_closed_to_other_sites(api):
    own = api.removesuffix("/api")
    with httpx.Client(base_url=api, timeout=PATIENCE) as client:

        def count(**headers):
            return client.post("/flows/count", json={}, headers=headers).status_code

        assert (count(), count(origin=own)) == (200, 200)
        assert count(origin="http://localhost:9999", host="localhost:9999") == 200  # A tunnel.
        assert {count(origin=origin) for origin in (FOREIGN, "null", "http://127.0.0.1:1")} == {403}
        assert count(origin="http://other.example", host="other.example") == 403
        asking = {"origin": FOREIGN, "access-control-request-method": "POST"}
        assert (
            "access-control-allow-origin" not in client.options("/flows/", headers=asking).headers
        )
    events = f"{api.replace('http', 'ws', 1)}/events/in"
    with connect(events, origin=own, proxy=None, open_timeout=PATIENCE):
        pass
    with pytest.raises(InvalidStatus, match="403"), connect(events, origin=FOREIGN, proxy=None):
        pass


def test_the_prefect_of_cspi_up_is_closed_to_other_sites(servers):
    """test_session.py asks the same of a temporary server."""
    require_closed_to_other_sites(servers.prefect_api_url)


@pytest.mark.parametrize(
    ("origins", "has_login", "headers", "status"),
    [
        ([FOREIGN], False, {"host": "127.0.0.1", "origin": FOREIGN}, 200),
        ([FOREIGN], False, {"host": "other.example"}, 200),
        ([], True, {"host": "other.example", "origin": FOREIGN}, 200),
        ([], True, {"host": "127.0.0.1", "origin": FOREIGN}, 403),
        ([], False, {"host": "[::1]:4200"}, 200),
        ([], False, {"host": "[broken"}, 403),
        (["*"], False, {"host": "any.example", "origin": FOREIGN}, 200),
    ],
)
def test_a_proxys_name_passes_if_it_is_listed_or_there_is_a_login(
    origins, has_login, headers, status
):
    client = TestClient(guarded(PlainTextResponse("served"), origins, has_login))
    assert client.get("/", headers=headers).status_code == status
