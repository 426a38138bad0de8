"""Wait until Prefect holds the task runs of this process.

Tasks report their states as events, which the server writes down later. A temporary server that
stops too soon loses them. Asking it for unfinished runs is not enough, since it cannot list one
that it has not written yet. So we note which runs were reported as finished, and wait for those.
"""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from uuid import UUID

import httpx
from prefect import get_client
from prefect.client.schemas.filters import TaskRunFilter, TaskRunFilterId
from prefect.client.schemas.objects import TERMINAL_STATES
from prefect.events import Event
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker
from prefect.settings import PREFECT_CLIENT_MAX_RETRIES, temporary_settings

PATIENCE_SECONDS = 60
PAGE = 200
FINAL_STATES = {state.value for state in TERMINAL_STATES}


@contextmanager
def complete_task_records() -> Iterator[None]:
    """On leaving the block, wait for the server to hold every task run that finished in it."""
    send_queued_records()  # Also closes any connection to an earlier server.
    with _finished_task_runs() as finished:
        try:
            yield
        finally:
            send_queued_records()
            if missing := _wait_until_held(finished.copy()):
                print(f"Warning: Prefect lacks {len(missing)} task records.", file=sys.stderr)


@contextmanager
def _finished_task_runs() -> Iterator[set[UUID]]:
    """Listen in on outgoing events. Prefect has no hook for it, and ignores custom clients."""
    finished: set[UUID] = set()
    send = EventsWorker.send

    def note_and_send(self: EventsWorker, item: Event) -> None:
        kind, _, run_id = item.resource.id.rpartition(".")
        if kind == "prefect.task-run" and item.resource.get("prefect.state-type") in FINAL_STATES:
            finished.add(UUID(run_id))
        send(self, item)

    EventsWorker.send = note_and_send  # type: ignore[method-assign, assignment]
    try:
        yield finished
    finally:
        EventsWorker.send = send  # type: ignore[method-assign]


def send_queued_records() -> None:
    """Send the events and log lines that Prefect's background threads still hold."""
    EventsWorker.drain_all(timeout=PATIENCE_SECONDS, at_exit=False)
    APILogWorker.drain_all(timeout=PATIENCE_SECONDS, at_exit=False)


def _wait_until_held(awaited: set[UUID]) -> set[UUID]:
    """Returns the runs still missing when the server stopped making progress."""
    if not awaited:
        return awaited
    deadline = time.monotonic() + PATIENCE_SECONDS
    with (
        suppress(httpx.HTTPError),
        temporary_settings({PREFECT_CLIENT_MAX_RETRIES: 1}),
        get_client(sync_client=True) as client,
    ):
        while awaited and time.monotonic() < deadline:
            page = TaskRunFilter(id=TaskRunFilterId(any_=list(awaited)[:PAGE]))
            runs = client.read_task_runs(task_run_filter=page)
            if held := {run.id for run in runs if run.state and run.state.is_final()}:
                awaited -= held
                deadline = time.monotonic() + PATIENCE_SECONDS
            else:
                time.sleep(0.1)
    return awaited
