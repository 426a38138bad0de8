"""Progress messages, sent through the `cspi` logger."""

import logging
import time

_SECONDS_BETWEEN_LINES = 3.0

log = logging.getLogger("cspi")


class Ticker:
    """Logs progress every few seconds, however often it is called with (done, total)."""

    def __init__(self, things: str) -> None:
        self._things = things
        self._last = time.monotonic()

    def __call__(self, done: int, total: int) -> None:
        if time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES:
            self._last = time.monotonic()
            log.info("  %s of %s %s", f"{done:,}", f"{total:,}", self._things)
