"""Run a command for as long as standard input stays open, then stop it and all its children.

The parent holds the other end of the pipe. The system closes it however the parent ends, even by
kill -9, so no server outlives the command that started it. Run by path; needs only the standard
library, and so starts in milliseconds.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

# Seconds to wait after each SIGTERM. A busy Prefect worker heeds only the second.
PATIENCE = (10, 10)


def main(command: list[str]) -> int:
    finished = threading.Event()
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: finished.set())
    child = subprocess.Popen(
        command, stdin=subprocess.DEVNULL, close_fds=False, start_new_session=True
    )

    def watch_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        finished.set()

    def watch_child() -> None:
        child.wait()
        finished.set()

    for watch in (watch_parent, watch_child):
        threading.Thread(target=watch, daemon=True).start()
    finished.wait()
    return _stop(child)


def _stop(child: subprocess.Popen[bytes]) -> int:
    for seconds in PATIENCE:
        child.terminate()
        with suppress(subprocess.TimeoutExpired):
            child.wait(seconds)
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(child.pid, signal.SIGKILL)
    code = child.wait()
    return code if code >= 0 else 128 - code


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
