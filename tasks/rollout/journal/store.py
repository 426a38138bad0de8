"""A policy's journal: the one record of its budget and of what is in production.

It lives in MLflow, which is all that a team's machines share. Event n is the param `event-n` of one
run. A param can be written only once, so of two writers who have read the same journal exactly one
adds the next event; the other reads again and decides again. No lock is ever held.

An event that is too long for one param is first written in parts, under names that no one else
uses. They count for nothing until `event-n` names them, so that one write still decides.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

from cspi.errors import InputError
from cspi.tasks.rollout.journal.events import (
    Checked,
    Event,
    Halted,
    RolledBack,
    from_text,
    to_params,
)
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.runtime import ServerError, experiment_id, mlflow_client
from cspi.tasks.runtime.tracking import asking_mlflow, require_database_store
from cspi.text import listing

if TYPE_CHECKING:
    from mlflow.entities import Run

JOURNALS = "cspi-journals"
POINTER = "cspi.journal"

_LONGEST_PARAM = 6_000  # MLflow would cut a longer one short.
_ATTEMPTS = 100
_ELECTED = "params.role = 'elected'"


class Journal:
    """`state` is the policy as last read. Reading a policy that has no journal makes none."""

    def __init__(self, policy: str) -> None:
        self.policy = policy
        self._client = mlflow_client()
        self._run: Run | None = None
        self.state = State(policy)
        self.read()

    @property
    def run_id(self) -> str | None:
        return self._run.info.run_id if self._run else None

    def read(self) -> State:
        with asking_mlflow(f"give the journal of {self.policy}"):
            if run_id := self.run_id or self._pointer():
                self._load(run_id)
        return self.state

    def note(self, name: str) -> str | None:
        """A text that is kept beside the journal, as last read. It is no event, and may change."""
        return self._run.data.tags.get(f"cspi.{name}") if self._run else None

    def set_note(self, name: str, text: str) -> None:
        despite_race(self._client.set_tag, self._writable_run(), f"cspi.{name}", text)

    def append(self, decide: Callable[[State], Event | None]) -> Event | None:
        """Add what `decide` makes of the latest state. It is asked again after a lost race."""
        for _ in range(_ATTEMPTS):
            event, position = decide(self.state), len(self.state.history)
            if event is None:
                return None
            if not _stops_treatment(event):  # That must work on any store.
                require_database_store()
            run_id, (text, parts) = self._writable_run(), to_params(event, _LONGEST_PARAM)
            whole = all(self._write_once(run_id, *part) for part in parts.items())
            if whole and self._write_once(run_id, _key(position), text):
                return event
        raise ServerError(f"Too many others are writing the journal of {self.policy}. Try again.")

    def _write_once(self, run_id: str, key: str, text: str) -> bool:
        """Whether the param now holds this text. What MLflow holds counts, not what it replied."""
        from mlflow.exceptions import MlflowException

        failure = None
        try:
            self._client.log_param(run_id, key, text, synchronous=True)
        except MlflowException as error:
            failure = error
        run = self._load(run_id) if run_id == self.run_id else self._client.get_run(run_id)
        if key not in run.data.params:
            raise ServerError(
                f"MLflow could not write the journal of {self.policy}: {str(failure)[:300]}"
            )
        return bool(run.data.params[key] == text)

    def _load(self, run_id: str) -> "Run":
        from mlflow.exceptions import MlflowException

        try:
            self._run = run = self._client.get_run(run_id)  # A deleted run is still readable.
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            raise InputError(
                f"The journal of {self.policy} (MLflow run {run_id}) was erased, and with it the "
                "error budget and the rule in production. Restore MLflow from a backup, or go "
                "on under another policy name."
            ) from None
        self.state = _state(self.policy, run)
        return run

    def _pointer(self) -> str | None:
        """The policy's experiment names its journal, so an erased one is missed and not remade."""
        from cspi.tasks.record.store import experiment_name

        experiment = self._client.get_experiment_by_name(experiment_name(self.policy))
        if experiment and POINTER in experiment.tags:
            return str(experiment.tags[POINTER])
        journals = self._client.get_experiment_by_name(JOURNALS)
        return _elected(self._contenders(journals.experiment_id)) if journals else None

    def _writable_run(self) -> str:
        from cspi.tasks.record.store import experiment_name

        run = self._run or self._load(self._elect())
        self._undelete(run)
        if not self.state.history:
            reviews = experiment_id(experiment_name(self.policy))
            despite_race(self._client.set_experiment_tag, reviews, POINTER, run.info.run_id)
        return str(run.info.run_id)

    def _elect(self) -> str:
        """Make the journal's run, when others may be doing the same.

        A run is marked elected only once every other that was listed with it is marked void. Of
        two lists, the later holds both runs, and a mark cannot be changed: so one at most wins.
        All back the oldest unmarked run, whoever made it, so they cannot void each other for ever.
        """
        journals = experiment_id(JOURNALS)
        tags = {"cspi.kind": "journal", "cspi.journal_of": self.policy}
        for _ in range(_ATTEMPTS):
            runs = self._contenders(journals)
            if winner := _elected(runs):
                return winner
            unmarked = [run for run in runs if "role" not in run.data.params]
            if not unmarked:
                self._client.create_run(journals, tags=tags, run_name=self.policy)
            elif all(self._mark(other, "void") for other in unmarked[1:]):
                self._mark(unmarked[0], "elected")
        raise ServerError(f"Too many others are starting the journal of {self.policy}. Try again.")

    def _mark(self, run: "Run", role: str) -> bool:
        self._undelete(run)
        self._client.set_terminated(run.info.run_id)
        return self._write_once(run.info.run_id, "role", role)

    def _undelete(self, run: "Run") -> None:
        if run.info.lifecycle_stage == "deleted":
            experiment_id(JOURNALS)  # Says what to do if the whole experiment was deleted.
            self._client.restore_run(run.info.run_id)

    def _contenders(self, journals: str) -> list["Run"]:
        """Oldest first."""
        from mlflow.entities import ViewType

        named = f"tags.`cspi.journal_of` = '{self.policy}'"
        runs = self._client.search_runs([journals], named, ViewType.ALL)
        return sorted(runs, key=lambda run: (run.info.start_time, run.info.run_id))


class SeveralPoliciesError(InputError):
    """A command named no policy, and could mean more than one."""


def all_policies() -> list[str]:
    """The name of every policy that has a journal. None is read, so none can fail."""
    return sorted(_journals_where(_ELECTED))


def moved_on(known: Iterable[Journal]) -> set[str]:
    """The policies that have an event which these journals lack, or are not among them.

    MLflow is asked only whether each next event exists, once for all journals of one length.
    """
    by_length: defaultdict[int, list[str]] = defaultdict(list)
    for journal in known:
        by_length[len(journal.state.history)].append(f"'{journal.run_id}'")
    every = ", ".join(run_id for ids in by_length.values() for run_id in ids)
    queries = [
        _ELECTED + (f" AND attributes.run_id NOT IN ({every})" if every else ""),
        *(
            f"attributes.run_id IN ({', '.join(ids)}) AND params.`{_key(length)}` LIKE '%'"
            for length, ids in by_length.items()
        ),
    ]
    return set(_journals_where(*queries))


def _journals_where(*queries: str) -> dict[str, "Run"]:
    """By policy, the journals' runs that match any of these searches."""
    client = mlflow_client()
    from mlflow.entities import ViewType

    if (journals := client.get_experiment_by_name(JOURNALS)) is None:
        return {}
    return {
        run.data.tags["cspi.journal_of"]: run
        for query in queries
        for run in client.search_runs([journals.experiment_id], query, ViewType.ALL)
    }


def only_policy() -> str:
    """The policy that a command means when it names none: the one with a rule in production."""
    states = [_state(policy, run) for policy, run in sorted(_journals_where(_ELECTED).items())]
    names = [state.policy for state in [s for s in states if s.production] or states]
    remedy = "Name the policy with --policy NAME or --config FILE."
    if not names:
        raise InputError(f"{remedy} None has been reviewed yet.")
    if len(names) > 1:
        raise SeveralPoliciesError(f"{remedy} The policies are {listing(names)}.")
    return names[0]


def _state(policy: str, run: "Run") -> State:
    params = run.data.params
    count = sum(key.startswith("event-") for key in params)
    return State.after(policy, (from_text(params[_key(n)], params) for n in range(count)))


def _stops_treatment(event: Event) -> bool:
    harm_found = isinstance(event, Checked) and event.verdict == "rollback"
    return harm_found or isinstance(event, Halted | RolledBack)


def _key(position: int) -> str:
    return f"event-{position:06d}"


def _elected(runs: list["Run"]) -> str | None:
    return next((r.info.run_id for r in runs if r.data.params.get("role") == "elected"), None)


def despite_race(write: Callable[..., object], *arguments: object) -> None:
    """MLflow reads a tag or an alias and then writes it, and fails if another got in between."""
    from mlflow.exceptions import MlflowException

    with suppress(MlflowException):
        write(*arguments)
        return
    write(*arguments)
