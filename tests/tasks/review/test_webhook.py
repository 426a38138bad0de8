import logging
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime
from types import SimpleNamespace

import pytest
from apprise.plugins.custom_json import NotifyJSON

from cspi.errors import InputError
from cspi.tasks.review import webhook
from cspi.tasks.review.webhook import check_webhook, notify
from tests.support.servers import refusing_address
from tests.support.webhooks import HANG_UP, TOKEN, receiver


@pytest.fixture
def hook(monkeypatch):
    """A receiver, whose `waits` are the seconds that the sender would have slept."""
    with receiver() as server:
        server.waits = []
        monkeypatch.setattr(webhook, "time", SimpleNamespace(sleep=server.waits.append))
        yield server


def test_a_program_gets_one_json_object(hook):
    assert notify(f"http://{hook.address}", "adopt", "risk >= 1 & more", {"cutoff": 1}) is None
    text = "risk &gt;= 1 &amp; more"
    assert hook.told == [{"cutoff": 1, "format": 1, "event": "adopt", "text": text}]


@pytest.mark.parametrize(("header", "wait"), [("7", 7), ("0", 1), ("soon", 1), ("-5", 1)])
def test_it_waits_as_long_as_the_receiver_asks(hook, header, wait):
    hook.statuses, hook.retry_after = [429], header
    assert notify(f"http://{hook.address}", "adopt", "", {}) is None
    assert (hook.waits, len(hook.told)) == ([wait], 2)


def test_it_waits_until_the_date_that_the_receiver_gives(hook):
    then = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=100)
    hook.statuses, hook.retry_after = [503], format_datetime(then, usegmt=True)
    assert notify(f"http://{hook.address}", "adopt", "", {}) is None
    (wait,) = hook.waits
    assert (then - datetime.now(UTC)).total_seconds() <= wait <= 100


def test_a_wait_too_long_to_keep_is_reported_and_not_cut_short(hook):
    hook.statuses, hook.retry_after = [429], "3600"
    assert "429, with a wait of 3600 s" in notify(f"http://{hook.address}", "adopt", "", {})
    assert (hook.waits, len(hook.told)) == ([], 1)


@pytest.mark.parametrize("scheme", ["http", "json"])
def test_a_dropped_connection_is_tried_again(hook, scheme):
    hook.statuses = [HANG_UP, HANG_UP]
    assert notify(f"{scheme}://{hook.address}", "adopt", "Adopted.", {}) is None
    assert (hook.waits, len(hook.told)) == ([1, 3], 3)


def test_a_chat_tool_gets_its_own_format_and_no_one_is_called(hook):
    url = f"mmost://{hook.address}"
    check_webhook(url)
    assert notify(url, "adopt", "Treat <!channel> @all <= 1", {"cutoff": 1}) is None
    (told,) = hook.told
    assert told["text"] == "Treat <\u200b!channel> @\u200ball <= 1"
    assert "cutoff" not in told


def test_a_chat_tools_own_url_goes_through_apprise_only_if_it_refuses_the_json(hook, monkeypatch):
    def as_a_chat_tools(url):
        return NotifyJSON.parse_url(url.replace("http", "json", 1))

    url, hook.statuses = f"http://{hook.address}", [400]
    assert "HTTP status 400" in notify(url, "adopt", "unknown to Apprise", {})
    monkeypatch.setattr(NotifyJSON, "parse_native_url", staticmethod(as_a_chat_tools))
    assert notify(url, "adopt", "accepted", {}) is None
    hook.statuses = [400]
    assert notify(url, "adopt", "refused", {}) is None
    assert [told.get("text") for told in hook.told[1:]] == ["accepted", "refused", None]
    assert hook.told[-1]["message"] == "refused"


@pytest.mark.parametrize("scheme", ["http", "json", "mmost", "unknown"])
def test_the_url_reaches_no_log_at_any_level(hook, scheme, caplog):
    for name in ("", "apprise", "httpx", "httpcore", "urllib3"):
        caplog.set_level(1, name)
    hook.statuses = [500, HANG_UP]
    addresses = (hook.address, f"me:{TOKEN}@{refusing_address()}/{TOKEN}")
    faults = [notify(f"{scheme}://{address}", "failure", "Failed.", {}) for address in addresses]
    assert "could not be told" in faults[1]
    assert TOKEN not in caplog.text + str(faults)
    logging.getLogger("httpx").info("The caller's own request.")
    assert "The caller's own request." in caplog.text


def test_a_url_that_cannot_work_is_refused_without_being_quoted():
    with pytest.raises(InputError, match="Apprise") as caught:
        check_webhook(f"unknown://{TOKEN}")
    assert TOKEN not in str(caught.value)


def test_a_teams_workflow_is_warned_of(monkeypatch):
    warnings = []
    monkeypatch.setattr(webhook.log, "warning", warnings.append)
    check_webhook(f"http://{refusing_address()}/{TOKEN}")
    check_webhook(f"http://{refusing_address()}/workflows/1/triggers/manual/paths/invoke?sig=x")
    assert ["workflows://" in warning for warning in warnings] == [True]
