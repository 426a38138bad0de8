"""Telling a webhook about a scheduled review. Its URL holds a token, and is never shown.

An http(s) URL gets one JSON object. Any other is Apprise's, which knows each chat tool's format.
"""

import logging
import re
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from typing import TYPE_CHECKING, Any

from cspi.errors import InputError
from cspi.tasks.config.checked import expanded
from cspi.tasks.runtime.progress import log

if TYPE_CHECKING:
    from apprise import Apprise

FORMAT = 1
RETRY_DELAYS = (1.0, 3.0)
LONGEST_WAIT = 120.0

_HTTP = re.compile("https?://", re.IGNORECASE)
_TEAMS_WORKFLOW = re.compile("/workflows/.*/triggers/manual/paths/invoke")
_MENTION = re.compile(r"([<@])(?=[^\s=])")
_LOGGERS_OF_URLS = (
    *("apprise", "httpx", "httpcore.connection", "httpcore.http11"),
    *(f"urllib3.{name}" for name in ("connection", "connectionpool", "poolmanager", "util.retry")),
)


@dataclass(frozen=True)
class _Fault:
    """Why one try failed. `wait` is the seconds that the receiver asked for."""

    name: str
    may_pass: bool
    status: int | None = None
    wait: float = 0.0


@cache  # It warns once.
def check_webhook(url: str) -> None:
    """Say before the first review what would keep its message from arriving."""
    if not _HTTP.match(url) and not _chat(url):
        raise InputError(
            "webhook is neither an http(s) URL nor one that Apprise can read, such as "
            "slack://TokenA/TokenB/TokenC or gchat://WORKSPACE/KEY/TOKEN."
        )
    if _HTTP.match(url) and _TEAMS_WORKFLOW.search(url):
        log.warning(
            "Warning: the webhook is a Microsoft workflow, and gets cspi's JSON. Teams accepts "
            "that and shows nothing. For a Teams channel, write the URL as "
            "workflows://HOST/WORKFLOW/SIGNATURE."
        )


def notify(webhook: str, event: str, text: str, details: Mapping[str, Any]) -> str | None:
    """Send one message. Returns what went wrong, if anything: it never raises."""
    try:
        url = expanded(webhook, "webhook")
    except InputError as error:
        return str(error)
    fault = None
    if is_http := _HTTP.match(url):
        # Slack shows `text`, and reads <...> in it as a link or a mention.
        plain = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        message = {**details, "format": FORMAT, "event": event, "text": plain}
        fault = _patiently(lambda: _post(url, message))
    # Google Chat and Discord refuse the JSON, and Apprise knows their https URLs too.
    if not is_http or (fault and fault.status == 400 and _chat(url)):
        fault = _patiently(lambda: _say_in_chat(url, event, text))
    return f"The webhook could not be told ({fault.name})." if fault else None


def _patiently(send: Callable[[], _Fault | None]) -> _Fault | None:
    for delay in (*RETRY_DELAYS, None):
        try:
            with _urls_unlogged():
                fault = send()
        except Exception as error:
            return _Fault(type(error).__name__, may_pass=False)  # Its message may quote the URL.
        if not fault or not fault.may_pass or delay is None:
            break
        if fault.wait > LONGEST_WAIT:
            return _Fault(f"{fault.name}, with a wait of {fault.wait:.0f} s", may_pass=False)
        time.sleep(max(delay, fault.wait))
    return fault


def _post(url: str, message: Mapping[str, Any]) -> _Fault | None:
    import httpx

    try:
        answer = httpx.post(url, json=message, timeout=10)
    except httpx.TransportError as error:
        return _Fault(type(error).__name__, may_pass=True)
    if answer.is_success:
        return None
    status, wait = answer.status_code, _seconds(answer.headers.get("Retry-After", ""))
    return _Fault(f"HTTP status {status}", status in (408, 429) or status >= 500, status, wait)


def _seconds(retry_after: str) -> float:
    """The header is a number of seconds or a date. Anything else asks for no wait."""
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", retry_after):
        return float(retry_after)
    with suppress(ValueError):
        then = parsedate_to_datetime(retry_after)
        return (then.replace(tzinfo=then.tzinfo or UTC) - datetime.now(UTC)).total_seconds()
    return 0.0


def _say_in_chat(url: str, event: str, text: str) -> _Fault | None:
    if not (chat := _chat(url)):
        return _Fault("Apprise cannot read its URL", may_pass=False)
    # A space of no width keeps a column named <!channel> or @everyone from calling anyone.
    plain = _MENTION.sub("\\1\u200b", text)
    kind = "success" if event == "adopt" else "failure"
    if chat.notify(plain, notify_type=kind, body_format="text"):
        return None
    return _Fault("Apprise could not deliver the message", may_pass=True)


def _chat(url: str) -> "Apprise | None":
    from apprise import Apprise, AppriseAsset

    chat = Apprise(asset=AppriseAsset(async_mode=False, app_id="cspi", app_desc="cspi"))
    with _urls_unlogged():
        return chat if chat.add(url) else None


@contextmanager
def _urls_unlogged() -> Iterator[None]:
    """Drop the HTTP libraries' log lines, which quote the URL, whatever level a caller has set."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    for name in _LOGGERS_OF_URLS:
        logging.getLogger(name).addFilter(drop)
    try:
        yield
    finally:
        for name in _LOGGERS_OF_URLS:
            logging.getLogger(name).removeFilter(drop)
