"""Tokens, and who gets through the server's door."""

import json
import re

import pytest

from cspi.errors import InputError
from cspi.flows.cli import token
from cspi.flows.web import access, server
from cspi.flows.web.access import PROXY_TOKEN, Access
from cspi.flows.web.ofrep import BATCH, FLAGS
from cspi.flows.web.tokens import Tokens
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime.processes import listen
from tests.flows.web.test_serving import configured
from tests.support.policies import first_adoption, invoke
from tests.support.web import served_here

WHY = {"reason": "Out of stock."}


def bearer(name, *roles):
    return {"Authorization": f"Bearer {Tokens().add(name, roles)}"}


def form_key(page):
    return {"form_key": re.search(r'name="form_key" value="(\w+)"', page.text)[1]}


def sign_in(client, name, *roles):
    signed = client.post("/sign-in", data={"token": Tokens().add(name, roles)})
    assert signed.status_code == 303
    return form_key(client.get("/"))


def test_a_token_is_shown_once_and_only_its_hash_is_kept():
    secret = invoke(token, "add", "dana", "--role", "operator", "--role", "approver").stdout.strip()
    assert secret[5:] not in Tokens().path.read_text()
    assert Tokens().path.stat().st_mode & 0o077 == 0
    (listed,) = json.loads(invoke(token, "list", "--json").stdout)["tokens"]
    assert (listed["name"], listed["roles"]) == ("dana", ["approver", "operator"])
    with pytest.raises(InputError, match="has a token already"):
        invoke(token, "add", " DANA", "--role", "viewer")
    running = Access("127.0.0.1")
    assert running.visitor({"x-api-key": secret}, None).name == "dana"
    invoke(token, "revoke", "Dana")
    assert running.visitor({"x-api-key": secret}, None) is None
    with pytest.raises(InputError, match="has no token"):
        invoke(token, "revoke", "dana")


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"host": "0.0.0.0"}, "--require-token"),
        ({"host": "::"}, "--require-token"),
        ({"host": ""}, "--require-token"),
        ({"host": "localhost.example"}, "--require-token"),
        ({"host": "127.0.0.1", "names": ["cspi.example"]}, "--require-token"),
        ({"host": "127.0.0.1", "names": ["https://cspi.example"]}, "name alone"),
        ({"host": "0.0.0.0", "require_token": True}, "No one has a token"),
        ({"host": "127.0.0.1", "user_header": "X-User"}, "--role proxy"),
    ],
)
def test_settings_that_would_let_strangers_in_are_refused(settings, remedy):
    with pytest.raises(InputError, match=remedy):
        Access(**settings)


def test_a_port_that_is_taken_is_named():
    with listen(0) as taken, pytest.raises(InputError, match="Choose another --host or --port"):
        server.serve(Access("127.0.0.1"), taken.getsockname()[1])


@pytest.mark.slow
def test_when_a_token_is_required_every_route_needs_one(own_store):
    policy, service, viewer = configured(), bearer("shop", "client"), bearer("vic", "viewer")
    machines = [("POST", path) for path in (FLAGS, f"{FLAGS}/{policy}", f"{BATCH}/{policy}")]
    machines += [("GET", "/health"), ("GET", "/metrics")]
    pages = [("GET", "/"), ("GET", f"/policies/{policy}")]
    others = [("GET", "/reviews/abcd/report"), ("POST", "/sign-in"), ("GET", "/unknown")]
    body = {"context": {"risk": 1}, "contexts": []}
    with served_here(Access("127.0.0.1", ["cspi.example"], require_token=True)) as client:

        def codes(routes, headers):
            return {client.request(*r, json=body, headers=headers).status_code for r in routes}

        for stranger in ({}, {"X-API-Key": "cspi_guess"}, {"Accept": "text/html"}):
            assert codes(machines + pages + others, stranger) == {401}
        assert (codes(machines, service), codes(pages, service)) == ({200}, {403})
        assert codes(machines + pages, viewer | {"Host": "CSPI.example:443"}) == {200}
        for host in ("other.example", "cspi.example.other.example", "localhost@other.example", ""):
            assert codes(machines + pages, viewer | {"Host": host}) == {400}
        Tokens().path.write_text("{")
        assert codes(machines, service) == {503}


def test_with_no_token_a_wrong_role_or_a_forged_request_nothing_changes(trial):
    review, policy = first_adoption(trial), configured()
    by_role = {
        "approver": [f"/reviews/{review.run_id}/{verb}" for verb in ("approve", "reject")],
        "operator": [f"/policies/{policy}/{verb}" for verb in ("halt", "resume", "rollback")],
    }
    routes = [*by_role["approver"], *by_role["operator"]]

    def histories():
        return [Journal(name).state.history for name in (review.policy, policy)]

    before = histories()
    with served_here(Access("127.0.0.1")) as client:

        def codes(paths, form, headers=None):
            return {client.post(path, data=form, headers=headers).status_code for path in paths}

        assert codes(routes, WHY) == codes(routes, WHY, {"X-API-Key": "cspi_guess"}) == {401}
        assert codes(routes, WHY, bearer("vic", "viewer", "client")) == {403}
        assert codes(by_role["operator"], WHY, bearer("ann", "approver")) == {403}
        assert codes(by_role["approver"], WHY, bearer("oli", "operator")) == {403}

        anothers = sign_in(client, "eve", "viewer")
        own = WHY | sign_in(client, "dana", "approver", "operator")
        for forged in (WHY, WHY | anothers, WHY | {"form_key": "é"}):
            assert codes(routes, forged) == {403}
        for name, value in (
            ("Origin", "http://other.example"),
            ("Origin", "http://127.0.0.1:1"),
            ("Origin", "null"),
            ("Sec-Fetch-Site", "same-site"),
        ):
            assert codes([*routes, "/sign-in", "/sign-out"], own, {name: value}) == {403}
        assert codes(routes, own, {"Host": "other.example"}) == {400}
        assert codes(routes, own | {"reason": " "}) == {400}
        assert {client.get(path, params=own).status_code for path in routes} == {405}

        cookie = {"Cookie": f"cspi_session={client.cookies['cspi_session']}"}
        client.post("/sign-out", data=own)
        assert codes(routes, own, cookie) == {401}
        revoked = WHY | sign_in(client, "rex", "approver", "operator")
        Tokens().revoke("rex")
        assert codes(routes, revoked) == {401}
        assert histories() == before

        own = WHY | sign_in(client, "sam", "operator") | {"by": "someone else"}
        assert codes([f"/policies/{policy}/halt"], own) == {303}
        assert Journal(policy).state.halt.by == "sam"
        assert codes([f"/policies/{policy}/resume"], own | {"halts": "0"}) == {409}
        assert Journal(policy).state.halt


@pytest.mark.slow
def test_a_sign_in_ends_and_leads_only_to_the_consoles_own_pages(own_store, monkeypatch):
    secret = Tokens().add("dana", ["viewer"])
    with served_here(Access("127.0.0.1")) as client:
        for then, led in (("/policies/a%20b",) * 2, ("//other.example", "/"), ("/\\other", "/")):
            signed = client.post("/sign-in", data={"token": secret, "then": then})
            assert signed.headers["Location"] == led
        assert "HttpOnly" in signed.headers["Set-Cookie"]
        assert secret not in signed.headers["Set-Cookie"]
    running = Access("127.0.0.1")
    assert running.visitor({}, running.sign_in(secret)).name == "dana"
    monkeypatch.setattr(access, "SESSION_SECONDS", 0)
    assert running.visitor({}, running.sign_in(secret)) is None


@pytest.mark.slow
def test_a_proxys_header_counts_only_beside_its_token(own_store):
    policy, proxy = configured(), {PROXY_TOKEN: Tokens().add("gateway", ["proxy"])}
    not_a_proxy = {PROXY_TOKEN: Tokens().add("Dana", ["operator"])}
    page, dana = f"/policies/{policy}", {"X-User": "dana"}
    with served_here(Access("127.0.0.1", require_token=True, user_header="X-User")) as client:
        for headers in (dana, dana | not_a_proxy, proxy, {"X-API-Key": proxy[PROXY_TOKEN]}):
            assert client.get(page, headers=headers).status_code == 401
        stranger = client.get(page, headers=proxy | {"X-User": "newcomer"})
        assert "you need the role operator" in stranger.text
        assert client.post(f"{page}/halt", data=WHY, headers=proxy | dana).status_code == 403
        assert Journal(policy).state.halt is None
        form = WHY | form_key(client.get(page, headers=proxy | dana))
        client.post(f"{page}/halt", data=form, headers=proxy | dana)
    assert Journal(policy).state.halt.by == "Dana"
