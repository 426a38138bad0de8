"""Telling a webhook about a scheduled review. Its URL holds a token, and is never shown."""

import time
from collections.abc import Mapping
from typing import Any

import httpx

from cspi.errors import InputError
from cspi.tasks.config.checked import expanded

FORMAT = 1
RETRY_DELAYS = (1.0, 3.0)


def notify(webhook: str, event: str, text: str, details: Mapping[str, Any]) -> str | None:
    """Post one JSON object. Returns what went wrong, if anything: it never raises."""
    # Chat tools show `text`, and read <...> in it as a link or a mention.
    plain = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    message = {**details, "format": FORMAT, "event": event, "text": plain}
    for delay in (*RETRY_DELAYS, None):
        try:
            status = httpx.post(expanded(webhook, "webhook"), json=message, timeout=10).status_code
        except InputError as error:
            return str(error)
        except Exception as error:
            fault = type(error).__name__  # Its message may quote the URL.
            may_pass = isinstance(error, httpx.NetworkError | httpx.TimeoutException)
        else:
            if httpx.codes.is_success(status):
                return None
            fault, may_pass = f"HTTP status {status}", status == 429 or status >= 500
        if delay is None or not may_pass:
            break
        time.sleep(delay)
    return f"The webhook could not be told ({fault})."
