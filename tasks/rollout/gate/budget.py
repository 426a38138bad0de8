"""The error budget: every look at a baseline spends part of one γ.

The parts are simply added (Bonferroni), which holds however the looks depend on each other: growing
data, rolling windows, other seeds and other methods alike.
"""

import hashlib
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from functools import partial
from typing import Any

from cspi.settings import MAX_BOUNDS, MAX_DRAWS
from cspi.tasks.config.checked import Config
from cspi.tasks.config.sections import Terms
from cspi.tasks.config.table import SOURCE
from cspi.tasks.record.model import Spending
from cspi.tasks.rollout.gate.baseline import against_production
from cspi.tasks.rollout.gate.conditions import halted
from cspi.tasks.rollout.journal.events import Budgeted, Configured, Looked
from cspi.tasks.rollout.journal.state import Account, Look, State, baseline_name
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime.failures import RefusedError
from cspi.text import listing

# These only find the rows, or name or validate the review.
_NO_SAY_IN_THE_ANSWER = {*SOURCE, "policy", "suite", "unit_id"}
_TAIL_DRAWS = 200


def as_scheduled(config: Config, state: State) -> Config:
    """The next scheduled review: against production, on the rows that count, at a share of γ."""
    schedule = config.required_schedule
    config = against_production(config, state)
    account = state.account(config.baseline_rule) or Account(schedule.terms)
    share = min(account.terms.share, schedule.terms.share)
    draws = min(math.ceil(_TAIL_DRAWS / share), MAX_DRAWS // MAX_BOUNDS)
    changes: dict[str, Any] = {
        "gamma": share,
        "simulations": max(config.options.simulations, draws),
    }
    if config.source.time_column is not None:
        days = schedule.window_days
        rolling = None if days is None else datetime.now(UTC) - timedelta(days=days)
        resumed = state.halts[-1].ended if state.halts else None
        starts = (config.source.since, rolling, state.fresh_since, resumed)
        changes["since"] = max(filter(None, starts), default=None)
    return config.changed(**changes)


def look_key(config: Config, data_sha256: str) -> str:
    """Make a key that is equal for two reviews that must give the same answer.

    Settings that are None are left out, so a new setting must be None unless it is used.
    """
    settings = {
        name: float(value) if type(value) is int and name != "seed" else value  # 2 is 2.0.
        for name, value in config.items()
        if name not in _NO_SAY_IN_THE_ANSWER and value is not None and (value or name != "lean")
    }
    if rule := config.asked.baseline_rule:  # The settings hold only its cutoff.
        settings["baseline_rule"] = rule.key
    return hashlib.sha256(json.dumps([data_sha256, settings], sort_keys=True).encode()).hexdigest()


@dataclass(frozen=True, kw_only=True)
class Price:
    """What a review would do to its error budget.

    Attributes:
        gamma: What it would spend: nothing, if it is a repeat or would be refused.
        spending: The budget as it would leave it.
        refusal: Why a scheduled review would not run.
        stops_schedule: A scheduled review can be afforded now, and could not be afterwards.
        sentences: All of that in words, with the remedies.
    """

    gamma: float
    spending: Spending
    refusal: str | None
    stops_schedule: bool
    sentences: tuple[str, ...]

    @property
    def overspends(self) -> bool:
        return not self.spending.within_budget


def price(
    config: Config, state: State, data_sha256: str | None = None, scheduled: bool = False
) -> Price:
    """Say what `spend` would do, and write nothing. Without a hash, the rows count as new."""
    trial, key = State.after(state.policy, state.history), look_key(config, data_sha256 or "")
    for statement in _STATEMENTS:
        if stated := statement(config, trial):
            trial.play(stated)
    before, refusal = _account(config, trial), _refusal(config, trial, key) if scheduled else None
    if look := _reserve(config, key, "", False, trial):
        trial.play(look)
    spending = _spending(config, trial, key, repeat=look is None)
    after, terms = _account(config, trial), before.terms
    has_schedule = config.schedule is not None or terms.reviews > 1 or _was_scheduled(trial)
    stops = has_schedule and before.affords(terms.share) and not after.affords(terms.share)
    sentences = [refusal] if refusal else _price_in_words(config, trial, spending, stops, scheduled)
    return Price(
        gamma=config.gamma if look and not refusal else 0.0,
        spending=spending,
        refusal=refusal,
        stops_schedule=stops and not refusal,
        sentences=(*sentences, *_cautions(config, trial)),
    )


def spend(
    config: Config, data_sha256: str, run_id: str, scheduled: bool = False
) -> tuple[Spending, tuple[str, ...]]:
    """Reserve a look, unless it was taken before. Returns what is spent, and that in sentences.

    A review run by hand may overspend, and then cannot pass the gate. A scheduled one is refused.
    """
    journal, key = Journal(config.policy), look_key(config, data_sha256)
    record_first_statements(journal, config)
    journal.append(partial(_reserve, config, key, run_id, scheduled))
    state = journal.state
    spending = _spending(config, state, key, repeat=state.looks[key].event.run_id != run_id)
    words = _account_in_words(
        _baseline(config, state), spending, _renewed_since(state.looks[key], state)
    )
    return spending, (*words, *_cautions(config, state))


def record_first_statements(journal: Journal, config: Config) -> None:
    """From here on, the config's rules and budget bind those who leave the config out."""
    for statement in _STATEMENTS:
        journal.append(partial(statement, config))


def _state_rules(config: Config, state: State) -> Configured | None:
    if config.rules is None or state.rules is not None:
        return None
    return Configured(rules=config.rules, reason="First stated in a config file.")


def _state_terms(config: Config, state: State) -> Budgeted | None:
    account = state.account(config.baseline_rule)
    if config.schedule is None or (
        account and (account.looks or account.terms == config.schedule.terms)
    ):
        return None
    return Budgeted(
        **state.budget_fields(config.baseline_rule),
        terms=config.schedule.terms,
        reason="Stated in a config file.",
    )


_STATEMENTS = (_state_rules, _state_terms)


def _account(config: Config, state: State) -> Account:
    stated = config.schedule.terms if config.schedule else state.stated_terms
    return state.account(config.baseline_rule) or Account(stated or Terms(config.gamma))


def _refusal(config: Config, state: State, key: str) -> str | None:
    """Why a scheduled review may not take this look."""
    if key in state.looks:
        return None
    if state.halt:
        return f"Scheduled reviews test and spend nothing during a halt. {halted(state)}"
    account = _account(config, state)
    return None if account.affords(config.gamma) else run_out(config, state)


def _reserve(config: Config, key: str, run_id: str, scheduled: bool, state: State) -> Looked | None:
    if key in state.looks:
        return None
    if scheduled and (refusal := _refusal(config, state, key)):
        raise RefusedError(refusal)
    return Looked(
        run_id=run_id,
        key=key,
        **state.budget_fields(config.baseline_rule),
        gamma=config.gamma,
        terms=_account(config, state).terms,
        scheduled=scheduled,
    )


def _spending(config: Config, state: State, key: str, repeat: bool) -> Spending:
    """The baseline's budget now or, for a look that overspent a renewed one, as it was then."""
    look, account = state.looks[key], _account(config, state)
    if not look.within_budget and _renewed_since(look, state):
        account = look.account
    return Spending(
        look=key,
        repeat=repeat,
        within_budget=look.within_budget,
        looks=account.looks,
        spent=account.spent,
        limit=account.terms.gamma,
    )


def _renewed_since(look: Look, state: State) -> bool:
    later = state.history[state.history.index(look.event) :]
    return any(isinstance(e, Budgeted) and e.account == look.event.account for e in later)


def _was_scheduled(state: State) -> bool:
    return any(look.event.scheduled for look in state.looks.values())


def _baseline(config: Config, state: State) -> str:
    return baseline_name(state.account_key(config.baseline_rule))


def run_out(config: Config, state: State) -> str:
    account = _account(config, state)
    return (
        f"The error budget of {config.policy} has run out: against the baseline "
        f"{_baseline(config, state)}, {_looks(account.looks)} spent {account.spent:.4g} of "
        f"{account.terms}. Scheduled reviews test nothing until the baseline changes, or someone "
        "accepts the risk of another γ with `cspi rollout renew`."
    )


def _account_in_words(baseline: str, spending: Spending, renewed: bool) -> Iterator[str]:
    if spending.repeat:
        yield "These rows and settings were reviewed before, so this review spent nothing."
    if renewed and not spending.within_budget:
        yield (
            f"That look took the spending to γ = {spending.spent:.4g}, over the budget of "
            f"{spending.limit:.4g}, so the gate will refuse it. The renewal since then covers only "
            "later looks: review new rows, or start this review with --override."
        )
        return
    yield (
        f"Error budget: against the baseline {baseline}, "
        f"{_looks(spending.looks)} spent γ = {spending.spent:.4g} in all, of {spending.limit:.4g}."
    )
    if not spending.within_budget:
        yield (
            "This look is over the budget, so the gate will refuse it: the chance that one of "
            f"these looks adopts a worse cutoff is up to {min(spending.spent, 1):.1%}. Review new "
            "rows after `cspi rollout renew`, or start this review with --override."
        )


def _price_in_words(
    config: Config, state: State, spending: Spending, stops_schedule: bool, scheduled: bool
) -> Iterator[str]:
    if spending.repeat:
        yield "These rows and settings were reviewed before, so this review would spend nothing."
        if not spending.within_budget:
            yield "That look was over the budget, so the gate would refuse it. Review new rows."
        return
    yield (
        f"This review would spend γ = {config.gamma:.4g}, and take the spending against the "
        f"baseline {_baseline(config, state)} to {spending.spent:.4g} of {spending.limit:.4g}."
    )
    if not spending.within_budget:
        left = spending.limit - (spending.spent - config.gamma)
        smaller = f", or give a --gamma below {left:.4g}" if left > 1e-6 else ""
        yield (
            "That is over the budget, so the gate would refuse it. First run `cspi rollout "
            f"renew`{smaller}."
        )
    if stops_schedule:
        instead = "" if scheduled else " `cspi schedule CONFIG --once` spends only one share."
        yield f"Scheduled reviews would then test nothing until `cspi rollout renew`.{instead}"


def _cautions(config: Config, state: State) -> Iterator[str]:
    terms, source = _account(config, state).terms, config.source
    halts = [halt for halt in state.halts if halt.overlaps(source.since, source.until)]
    if halts:
        yield (
            f"The policy was halted {listing([str(halt) for halt in halts])}. Rows logged then "
            "were not randomised. They are left out if the data has the log's plan or group "
            "column; otherwise, check that it has none."
        )
    if config.schedule and config.schedule.terms != terms:
        yield (
            f"The config asks for a budget of {config.schedule.terms}, but looks were already "
            f"taken under {terms}, which stays in force until `cspi rollout renew`."
        )
    if config.rules and config.rules != state.rules:
        yield (
            "The [rollout] table differs from the policy's recorded rules. `cspi rollout "
            "configure` puts it in force."
        )
    promoted, since = state.fresh_since, config.source.since
    tests_production = state.production and state.production.treats_like(config.baseline_rule)
    if tests_production and promoted and not (since and since >= promoted):
        yield (
            f"Only rows logged since {promoted:%Y-%m-%d %H:%M:%S} UTC are valid against this "
            "baseline, because earlier ones helped to choose it. Check that the data has no others."
        )


def _looks(count: int) -> str:
    return "1 look has" if count == 1 else f"{count} looks have"
