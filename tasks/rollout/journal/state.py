"""Where a policy stands: its events, played in order."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

from cspi.policy.cutoffs import NO_ONE, cutoff_label
from cspi.policy.rule import Rule
from cspi.tasks.config.sections import RolloutRules, Terms
from cspi.tasks.rollout.journal import events
from cspi.tasks.rollout.journal.events import Release
from cspi.tasks.rollout.journal.metrics import Metrics
from cspi.text import Mark, fold

_ROUNDING = 1e-9  # Twelve twelfths may add up to a little over one.


@dataclass(frozen=True)
class Account:
    """The error budget of one baseline."""

    terms: Terms
    spent: float = 0.0
    looks: int = 0

    def affords(self, gamma: float) -> bool:
        return self.spent + gamma <= self.terms.gamma * (1 + _ROUNDING)


@dataclass(frozen=True)
class Look:
    """A look, with its budget as it left it: later looks cannot push this one over."""

    event: events.Looked
    account: Account

    @property
    def within_budget(self) -> bool:
        return self.account.affords(0.0)


@dataclass
class Ramp:
    """A ramp under way.

    Attributes:
        old: Production, with the candidate's arms.
        checks: How many the present stage has had.
    """

    old: Rule
    candidate: Release
    stages: tuple[float, ...]
    stage: int = 0
    checks: int = 0

    @property
    def share(self) -> float:
        return self.stages[self.stage]

    @property
    def complete(self) -> bool:
        return self.stage == len(self.stages) - 1


@dataclass(frozen=True)
class Withdrawal:
    """A release that was rolled back, and the rule that came back in its place."""

    release: Release
    restored: Rule
    event: events.Event


@dataclass
class Halt:
    """A halt, from its event until `ended`, which is None while it is in force."""

    event: events.Halted
    ended: datetime | None = None

    def overlaps(self, since: datetime | None, until: datetime | None) -> bool:
        begins_before_end = since is None or self.ended is None or since < self.ended
        return begins_before_end and (until is None or self.event.at < until)

    def __str__(self) -> str:
        end = f"to {self.ended:%Y-%m-%d %H:%M:%S} UTC" if self.ended else "UTC on"
        return f"from {self.event.at:%Y-%m-%d %H:%M:%S} {end}"


@dataclass
class State:
    """What a policy's events add up to.

    Attributes:
        releases: The rules that a rollback would go back through; production is the last.
        promoted_at: When each release, by number, went into production.
        stated_metrics: Those last configured, or else those of the first review to start.
        reviewed_metrics: Those of each release, by number, that started since then.
        chosen_on: The hash of the data that chose each release, by number.
        accounts: By `account_key`, so a baseline that comes back finds its spending as it left it.
        checked: The latest ramp's checks, by the hash of their data.
        rejections: Those that stand. Whoever rejected a review takes that back by approving it.
        withdrawals: Every rollback, oldest first.
        halts: Every halt, oldest first. A halt suspends production and the ramp, and ends neither.
        last_move: The latest event that changed which rules are in service.
    """

    policy: str
    history: list[events.Event] = field(default_factory=list)
    rules: RolloutRules | None = None
    releases: list[Release] = field(default_factory=list)
    promoted_at: dict[int, datetime] = field(default_factory=dict)
    stated_metrics: Metrics | None = None
    reviewed_metrics: dict[int, Metrics | None] = field(default_factory=dict)
    chosen_on: dict[int, str | None] = field(default_factory=dict)
    ramp: Ramp | None = None
    rollouts: int = 0
    accounts: dict[float | str, Account] = field(default_factory=dict)
    stated_terms: Terms | None = None
    looks: dict[str, Look] = field(default_factory=dict)
    approvals: dict[str | None, list[str]] = field(default_factory=dict)
    checked: dict[str, events.Checked] = field(default_factory=dict)
    rejections: list[events.Rejected] = field(default_factory=list)
    withdrawals: list[Withdrawal] = field(default_factory=list)
    halts: list[Halt] = field(default_factory=list)
    last_move: events.Event | None = None

    @classmethod
    def after(cls, policy: str, history: Iterable[events.Event]) -> "State":
        state = cls(policy)
        for event in history:
            state.play(event)
        return state

    def before(self, event: events.Event) -> "State":
        """The policy as one of its events found it."""
        return State.after(self.policy, self.history[: self.history.index(event)])

    @property
    def production(self) -> Release | None:
        return self.releases[-1] if self.releases else None

    @property
    def standing_releases(self) -> list[Release]:
        """Those that passed the gate and were not rolled back, with a ramp's candidate last."""
        return [*self.releases, self.ramp.candidate] if self.ramp else self.releases

    @property
    def newest(self) -> Release | None:
        """The release that a rollback would withdraw."""
        return self.ramp.candidate if self.ramp else self.production

    @property
    def halt(self) -> events.Halted | None:
        """The halt that is in force."""
        return self.halts[-1].event if self.halts and not self.halts[-1].ended else None

    @property
    def fresh_since(self) -> datetime | None:
        """Earlier rows had a say in choosing the rule in production."""
        return self.promoted_at.get(self.production.number) if self.production else None

    @property
    def metrics(self) -> Metrics | None:
        """What the next review must be judged by."""
        reviewed = self.reviewed_metrics.get(self.production.number) if self.production else None
        return reviewed or self.stated_metrics

    def has_rejected(self, event: events.Event) -> bool:
        """Whether this event's author has a rejection of its review standing."""
        return any(_same_voice(old, event) for old in self.rejections)

    def account(self, baseline: Rule) -> Account | None:
        """The error budget of a baseline."""
        return self.accounts.get(self.account_key(baseline))

    def account_key(self, baseline: Rule) -> float | str:
        """A baseline's cutoff; or its key, if a promotion brought in its score or its arm.

        So a review cannot get a new budget by naming another score or arm.
        """
        for release in self.releases[1:]:
            new_score = release.needs_its_score and not release.ranks_like(self.releases[0])
            new_arm = release.among_several and release.cutoff != NO_ONE
            if (new_score or new_arm) and release.treats_like(baseline):
                return release.key
        is_named = isinstance(baseline.cutoff, Mark)  # A category's number may shift.
        return fold(str(baseline.cutoff)) if is_named else baseline.cutoff

    def budget_fields(self, baseline: Rule) -> dict[str, Any]:
        """What an event says to name a baseline's budget."""
        key = self.account_key(baseline)
        return {"baseline": baseline.cutoff, "rule": key if isinstance(key, str) else None}

    def play(self, event: events.Event) -> None:
        self.history.append(event)
        match event:
            case events.Looked():
                self._look(event)
            case events.Budgeted():
                self.accounts[event.account], self.stated_terms = Account(event.terms), event.terms
            case events.Configured():
                self._configure(event)
            case events.Approved():
                self.approvals.setdefault(event.run_id, []).append(event.by)
                self.rejections = [old for old in self.rejections if not _same_voice(old, event)]
            case events.Rejected():
                self.rejections.append(event)
                names = self.approvals.get(event.run_id, [])
                names[:] = [name for name in names if fold(name) != fold(event.by)]
            case events.Halted() | events.Resumed():
                if self.halt:
                    self.halts[-1].ended = event.at
                if isinstance(event, events.Halted):
                    self.halts.append(Halt(event))
            case events.Started():
                self._start(event)
            case events.Checked() if self.ramp:
                self._check(self.ramp, event)
            case events.Promoted() if self.ramp:
                self.releases.append(self.ramp.candidate)
                self.promoted_at[self.ramp.candidate.number] = event.at
                self.ramp, self.last_move = None, event
            case events.RolledBack():
                self._withdraw(event)

    def _look(self, event: events.Looked) -> None:
        before = self.accounts.get(event.account, Account(event.terms))
        after = replace(before, spent=before.spent + event.gamma, looks=before.looks + 1)
        self.accounts[event.account], self.looks[event.key] = after, Look(event, after)

    def _configure(self, event: events.Configured) -> None:
        self.rules = event.rules
        self.releases = [event.production] if event.production else self.releases
        if event.metrics:
            self.stated_metrics, self.reviewed_metrics = event.metrics, {}

    def _start(self, event: events.Started) -> None:
        number = event.candidate.number
        self.rules, self.releases = event.rules, self.releases or [event.production]
        self.ramp = Ramp(event.production.rule, event.candidate, event.rules.stages)
        self.checked = {}
        self.rollouts, self.last_move = number, event
        self.stated_metrics = self.stated_metrics or event.metrics
        self.reviewed_metrics[number], self.chosen_on[number] = event.metrics, event.data_sha256

    def _check(self, ramp: Ramp, event: events.Checked) -> None:
        self.checked[event.data_sha256] = event
        ramp.checks += 1
        if event.verdict == "advance":
            ramp.stage, ramp.checks = ramp.stage + 1, 0
        elif event.verdict == "rollback":
            self._withdraw(event)

    def _withdraw(self, event: events.Event) -> None:
        release = self.ramp.candidate if self.ramp else self.releases.pop()
        self.withdrawals.append(Withdrawal(release, self.releases[-1].rule, event))
        self.ramp, self.last_move = None, event


def baseline_name(account_key: float | str) -> str:
    return account_key if isinstance(account_key, str) else cutoff_label(account_key)


def _same_voice(one: events.Event, other: events.Event) -> bool:
    """Whether both are by one person and about one review."""
    return (one.run_id, fold(one.by)) == (other.run_id, fold(other.by))
