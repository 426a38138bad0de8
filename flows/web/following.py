"""The plans that a server answers by, kept in line with the journals by threads of their own."""

import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from textwrap import shorten
from typing import Any, Self

from cspi.errors import InputError
from cspi.policy.rule import Rule
from cspi.policy.serving import Answer, ServingPlan
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.journal.store import Journal, moved_on
from cspi.tasks.rollout.serving.monitoring import (
    Monitor,
    Sighting,
    compare_scores,
    monitor_of,
    save_sighting,
    watched_rules,
)
from cspi.tasks.rollout.serving.plans import live_plan
from cspi.tasks.runtime import ServerError
from cspi.tasks.runtime.failures import describe_failure, without_passwords

POLL_SECONDS = 0.5
STALE_SECONDS = 3.0
REREAD_SECONDS = 30.0
DRIFT_SECONDS = 2.0
FEWEST_SCORES, MOST_SCORES = 100, 5_000

_SECONDS_BETWEEN_NOTES = 600.0


@dataclass(eq=False)
class Served:
    """A plan in service. A request takes one of these once, so it cannot mix two plans.

    Attributes:
        confirmed: When the journal last gave this plan, by `time.monotonic`.
        scores: For each of the latest answers, the unit's id and then its `watched` scores.
        noted: The time of the sighting that was last saved.
        unwatched: Why the scores cannot be checked.
    """

    state: State
    plan: ServingPlan
    confirmed: float
    scores: deque[tuple[Any, ...]] = field(default_factory=lambda: deque(maxlen=MOST_SCORES))
    sighting: Sighting | None = None
    noted: float = 0.0
    unwatched: str | None = None

    @property
    def age(self) -> float:
        return time.monotonic() - self.confirmed

    @property
    def stale_seconds(self) -> int:
        """How long a change may have gone unseen, or 0 if the plan is fresh."""
        return int(age) if (age := self.age) > STALE_SECONDS else 0

    @property
    def drifted(self) -> bool:
        return self.sighting is not None and self.sighting.drift.drifted

    @cached_property
    def watched(self) -> list[Rule]:
        return watched_rules(self.plan)

    @cached_property
    def monitors(self) -> list[Monitor]:
        return [monitor_of(self.state, rule) for rule in self.watched]

    def answer(self, identity: Hashable, cells: Mapping[str, object]) -> Answer:
        """Give a unit its arm, and keep its scores for the watch on drift."""
        given = self.plan.answer(identity, cells)
        if self.watched:
            scores = (
                given.score if r is self.plan.new else r.decide(cells)[0] for r in self.watched
            )
            self.scores.append((object() if identity is None else identity, *scores))
        return given


class Follower:
    """Inside its `with` block, `served` follows the journals. No request waits for MLflow.

    Attributes:
        served: By policy, for those that have something in production.
        faults: Why a policy's journal cannot be read. It keeps the plan that it had, if any.
        outage: Why MLflow could not be asked the last time.
    """

    def __init__(self, warn: Callable[[str], None]) -> None:
        self.served: Mapping[str, Served] = {}
        self.faults: Mapping[str, str] = {}
        self.outage: str | None = None
        self._warn, self._stop = warn, threading.Event()
        self._journals: dict[str, tuple[Journal, float]] = {}  # The longest unread comes first.

    def __enter__(self) -> Self:
        self._follow()
        if self.outage:
            raise ServerError(f"There is no plan to start with. {self.outage}")
        for step, seconds in ((self._follow, POLL_SECONDS), (self._watch, DRIFT_SECONDS)):
            threading.Thread(target=self._repeat, args=(step, seconds), daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stop.set()

    def _repeat(self, step: Callable[[], None], seconds: float) -> None:
        while not self._stop.wait(seconds):
            step()

    def _follow(self) -> None:
        began, was_out = time.monotonic(), self.outage
        try:
            moved = moved_on(journal for journal, _ in self._journals.values())
            moved |= self.faults.keys()
            for policy in self.served.keys() - moved:
                self.served[policy].confirmed = began
            for policy in [*sorted(moved), *self._overdue(began)]:
                self._read(policy)
        except Exception as error:
            self.outage = f"MLflow cannot be read ({shorten(without_passwords(str(error)), 200)})."
            if self.served and not was_out:
                self._warn(f"{self.outage} The last plans are served until it is back.")
        else:
            self.outage = None
            if was_out:
                self._warn("MLflow is back, and the plans follow it again.")

    def _overdue(self, now: float) -> list[str]:
        """One to read whole. A journal that is erased, or restored, has no next event to find."""
        oldest = list(self._journals.items())[:1]
        return [policy for policy, (_, read) in oldest if now - read > REREAD_SECONDS]

    def _read(self, policy: str) -> None:
        """One policy's fault must not hold up another's halt."""
        began = time.monotonic()
        self._journals.pop(policy, None)
        try:
            journal = Journal(policy)
            self._put_in_service(journal.state, began)
        except Exception as error:
            if policy not in self.faults:
                self._warn(f"{policy} no longer follows its journal. {describe_failure(error)}")
            self.faults = {**self.faults, policy: describe_failure(error)}
        else:
            self.faults = {name: why for name, why in self.faults.items() if name != policy}
            self._journals[policy] = (journal, began)

    def _put_in_service(self, state: State, read: float) -> None:
        before = self.served.get(state.policy)
        if state.production is None:
            if before:
                raise InputError("MLflow now holds nothing in production for it. Restore MLflow.")
            return
        plan = live_plan(state)
        if before and repr(before.plan) == repr(plan):  # Equal rules may differ in their labels.
            before.state, before.confirmed = state, read
            return
        for learnt in filter(None, (plan.old.learnt, plan.new.learnt)):
            learnt.evaluate_one(dict.fromkeys(learnt.columns))  # Loads it before it is needed.
        self.served = {**self.served, state.policy: Served(state, plan, read)}

    def _watch(self) -> None:
        for policy, served in self.served.items():
            # A unit that is asked about again and again is still one unit.
            units = [scores for _, *scores in set(served.scores.copy())]
            if len(units) < FEWEST_SCORES:
                continue
            try:
                self._compare(served, units)
                served.unwatched = None
            except Exception as error:
                if served.unwatched is None:
                    self._warn(f"{policy} is not checked for drift. {describe_failure(error)}")
                served.unwatched = describe_failure(error)

    def _compare(self, served: Served, units: list[list[float]]) -> None:
        """Warn when drift begins, and leave the comparison where `status` finds it."""
        before = served.sighting
        sighting = compare_scores(served.monitors, zip(*units, strict=True))
        assert sighting is not None
        if before and before.drift == sighting.drift:
            sighting = before  # No unit has come since, so it is no newer.
        served.sighting = sighting
        if before is None or before.drift.drifted != served.drifted:
            served.noted = 0.0
            if served.drifted:
                self._warn(f"{served.state.policy}: {sighting}")
        if sighting.at.timestamp() - served.noted > _SECONDS_BETWEEN_NOTES:
            save_sighting(Journal(served.state.policy), sighting)
            served.noted = sighting.at.timestamp()
