"""The error budget: every look at a baseline spends part of one γ.

The parts are simply added (Bonferroni), which holds however the looks depend on each other: growing
data, rolling windows, other seeds and other methods alike.
"""

import hashlib
import json
import math
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from typing import Any

from cspi.errors import InputError
from cspi.policy.cutoffs import cutoff_label, stored_cutoff
from cspi.settings import MAX_BOUNDS, MAX_DRAWS
from cspi.tasks.config.checked import Config
from cspi.tasks.config.sections import Terms
from cspi.tasks.config.table import SOURCE
from cspi.tasks.record.model import Spending
from cspi.tasks.rollout.journal.events import Budgeted, Configured, Looked
from cspi.tasks.rollout.journal.state import Account, State
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.runtime.failures import RefusedError

# These only find the rows, or name or validate the review.
_NO_SAY_IN_THE_ANSWER = {*SOURCE, "policy", "suite", "unit_id"}
_TAIL_DRAWS = 200


def against_production(config: Config, state: State) -> Config:
    """The config with the cutoff in production as its baseline, if there is one."""
    production = state.production
    if production is None:
        if config.follows_production:
            raise InputError(
                f'baseline is "production", but {config.policy} has nothing in production yet. '
                "Give today's cutoff as the baseline: none, all or a number."
            )
        return config
    config = config.changed(baseline=stored_cutoff(production.cutoff))
    if not production.ranks_like(config.baseline_rule):
        raise InputError(
            f"In production, {config.policy} treats {production.ranking}, so its cutoff is no "
            "baseline for this score or direction. Give this review a policy name of its own."
        )
    return config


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
        starts = (config.source.since, rolling, state.fresh_since)
        changes["since"] = max(filter(None, starts), default=None)
    return config.changed(**changes)


def look_key(config: Config, data_sha256: str) -> str:
    """Make a key that is equal for two reviews that must give the same answer.

    Settings that are None are left out, so a new setting must be None unless it is used.
    """
    settings = {
        name: float(value) if type(value) is int and name != "seed" else value  # 2 is 2.0.
        for name, value in config.items()
        if name not in _NO_SAY_IN_THE_ANSWER and value is not None
    }
    return hashlib.sha256(json.dumps([data_sha256, settings], sort_keys=True).encode()).hexdigest()


def spend(
    config: Config, data_sha256: str, run_id: str, scheduled: bool = False
) -> tuple[Spending, tuple[str, ...]]:
    """Reserve a look, unless it was taken before. Returns what is spent, and that in sentences.

    A review run by hand may overspend, and then cannot pass the gate. A scheduled one is refused.
    """
    journal, key = Journal(config.policy), look_key(config, data_sha256)
    record_first_statements(journal, config)

    def reserve(state: State) -> Looked | None:
        if key in state.looks:
            return None
        stated = config.schedule.terms if config.schedule else state.stated_terms
        account = state.account(config.baseline_rule) or Account(stated or Terms(config.gamma))
        if scheduled and not account.affords(config.gamma):
            raise RefusedError(run_out(config, account))
        return Looked(
            run_id=run_id,
            key=key,
            baseline=config.baseline,
            gamma=config.gamma,
            terms=account.terms,
            scheduled=scheduled,
        )

    journal.append(reserve)
    look, account = journal.state.looks[key], journal.state.accounts[config.baseline]
    spending = Spending(
        look=key,
        repeat=look.event.run_id != run_id,
        within_budget=look.within_budget,
        looks=account.looks,
        spent=account.spent,
        limit=account.terms.gamma,
    )
    return spending, (*_account_in_words(config, spending), *_cautions(config, journal.state))


def record_first_statements(journal: Journal, config: Config) -> None:
    """From here on, the config's rules and budget bind those who leave the config out."""

    def rules(state: State) -> Configured | None:
        if config.rules is None or state.rules is not None:
            return None
        return Configured(rules=config.rules, reason="First stated in a config file.")

    def terms(state: State) -> Budgeted | None:
        account = state.account(config.baseline_rule)
        if config.schedule is None or (
            account and (account.looks or account.terms == config.schedule.terms)
        ):
            return None
        return Budgeted(
            baseline=config.baseline, terms=config.schedule.terms, reason="Stated in a config file."
        )

    journal.append(rules)
    journal.append(terms)


def run_out(config: Config, account: Account) -> str:
    return (
        f"The error budget of {config.policy} has run out: against the baseline "
        f"{cutoff_label(config.baseline)}, {_looks(account.looks)} spent {account.spent:.4g} of "
        f"{account.terms}. Scheduled reviews test nothing until the baseline changes, or someone "
        "accepts the risk of another γ with `cspi rollout renew`."
    )


def _account_in_words(config: Config, spending: Spending) -> Iterator[str]:
    if spending.repeat:
        yield "These rows and settings were reviewed before, so this review spent nothing."
    yield (
        f"Error budget: against the baseline {cutoff_label(config.baseline)}, "
        f"{_looks(spending.looks)} spent γ = {spending.spent:.4g} in all, of {spending.limit:.4g}."
    )
    if not spending.within_budget:
        yield (
            "This look is over the budget, so the gate will refuse it: the chance that one of "
            f"these looks adopts a worse cutoff is up to {min(spending.spent, 1):.1%}."
        )


def _cautions(config: Config, state: State) -> Iterator[str]:
    terms = state.accounts[config.baseline].terms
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
    tests_production = state.production and state.production.key == config.baseline_rule.key
    if tests_production and promoted and not (since and since >= promoted):
        yield (
            f"Only rows logged since {promoted:%Y-%m-%d %H:%M:%S} UTC are valid against this "
            "baseline, because earlier ones helped to choose it. Check that the data has no others."
        )


def _looks(count: int) -> str:
    return "1 look has" if count == 1 else f"{count} looks have"
