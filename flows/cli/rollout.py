"""`cspi rollout`."""

from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cspi.errors import InputError
from cspi.flows.cli.options import GroupedCommand, json_flag, setting_flags
from cspi.flows.cli.policy_options import config_flag, named_policy, policy_flag, table_settings
from cspi.flows.terminal import print_json, say
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_config_file
from cspi.tasks.config.sections import read_rules
from cspi.tasks.config.table import SOURCE
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.runtime import prefect_session
from cspi.tasks.tables import redact

if TYPE_CHECKING:
    from cspi.tasks.rollout.journal.events import Event
    from cspi.tasks.rollout.journal.store import Journal

_by = click.option("--by", metavar="NAME", help="Who does this [your login].")
_reason = click.option("--reason", metavar="TEXT", help="Why, for the history.")
_override = click.option(
    "--override", is_flag=True, help="Pass the rules that allow it. Needs --by and --reason."
)
_config_path = click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))


def _signed(function: Any) -> Any:
    return _by(_reason(json_flag(function)))


def _of_policy(function: Any) -> Any:
    return policy_flag(config_flag(function))


@click.group()
def command() -> None:
    """Take an adopted cutoff through the gate and the ramp to production."""


@command.command()
@click.argument("run")
@config_flag
@_override
@_signed
def start(run: str, config: Path | None, as_json: bool, **signed: Any) -> None:
    """Put a review through the gate, and begin its ramp."""
    signature = Signature(**signed)
    table = read_config_file(config).get("rollout") if config else None
    rules = None if table is None else read_rules(table)
    with prefect_session():
        from cspi.flows import rollout

        policy, event = rollout.start(run, signature, rules)
    _act(policy, lambda _: event, "This review's ramp is under way already.", as_json)


@command.command(cls=GroupedCommand)
@setting_flags(only=(*SOURCE, "score", "unit_id", "treatment", "treated", "control", "missing"))
@policy_flag
@_by
@json_flag
def check(by: str | None, as_json: bool, **flags: Any) -> None:
    """Compare new with old on a stage's log; advance, hold or roll back.

    DATA is what `cspi assign` or the model logged, with the review's outcome, guardrails and
    covariates joined on.
    """
    settings = table_settings(flags)
    data, policy = settings.pop("data"), named_policy(flags["policy"], flags["config"])
    with prefect_session():
        from pydantic import SecretStr

        from cspi.flows import rollout

        hidden = data if redact(data) == data else SecretStr(data)
        result = rollout.check(policy, hidden, settings, Signature(by))
    for warning in result.warnings:
        say(f"Warning: {warning}", err=True)
    if result.repeat:
        say("These rows were checked before. That verdict stands, and nothing changed.", err=True)
    _act(policy, lambda _: result.event, "", as_json)


@command.command()
@click.argument("run")
@_signed
def approve(run: str, as_json: bool, **signed: Any) -> None:
    """Approve a review for rollout."""
    from cspi.tasks.rollout.gate import actions
    from cspi.tasks.rollout.gate.conditions import read_submission

    review, signature = read_submission(run), Signature(**signed)
    done = "This name has approved the review already."
    _act(review.policy, lambda journal: actions.approve(journal, review, signature), done, as_json)


@command.command()
@_of_policy
@_override
@_signed
def promote(policy: str | None, config: Path | None, as_json: bool, **signed: Any) -> None:
    """Make the candidate production, once its ramp is at 100%."""
    asked = datetime.now(UTC)  # Before the imports, which take long enough for a rival to win.
    from cspi.tasks.rollout.gate import actions

    name, signature = named_policy(policy, config), Signature(**signed)
    done = "The promotion is done: an earlier command recorded it, and the aliases follow it."
    _act(name, lambda journal: actions.promote(journal, signature, asked), done, as_json)


@command.command()
@_of_policy
@click.option("--run", metavar="RUN", help="The review whose cutoff is to be withdrawn.")
@_signed
def rollback(
    policy: str | None, config: Path | None, run: str | None, as_json: bool, **signed: Any
) -> None:
    """End the ramp, or bring back the cutoff before this one. Needs --reason."""
    from cspi.tasks.rollout.gate import actions

    name, signature = named_policy(policy, config), Signature(**signed)
    done = "Nothing changed: a rollback came within the hour. To go further back, give --run."
    _act(name, lambda journal: actions.roll_back(journal, signature, run), done, as_json)


@command.command("configure")
@_config_path
@_signed
def configure_policy(path: Path, as_json: bool, **signed: Any) -> None:
    """Put a config's [rollout] rules, outcome, cost and guardrails in force.

    Before the policy's first rollout, it also puts the config's baseline in production, so that
    `cspi assign` can run a holdout.
    """
    config, signature = Config(read_config_file(path)), Signature(**signed)
    from cspi.tasks.rollout.gate import actions

    done = "These rules and metrics are in force already."
    _act(
        config.policy, lambda journal: actions.configure(journal, config, signature), done, as_json
    )


@command.command()
@_config_path
@_signed
def renew(path: Path, as_json: bool, **signed: Any) -> None:
    """Give the baseline a whole new error budget. Needs --reason.

    Each renewal adds another γ to the chance that a worse cutoff is ever adopted.
    """
    config, signature = Config(read_config_file(path)), Signature(**signed)
    from cspi.tasks.rollout.gate import actions

    done = "The budget is whole already."
    _act(config.policy, lambda journal: actions.renew(journal, config, signature), done, as_json)


@command.command()
@_of_policy
@json_flag
def status(policy: str | None, config: Path | None, as_json: bool) -> None:
    """Show production, the ramp, the rules and the error budget."""
    _act(named_policy(policy, config), _require_history, "", as_json)


@command.command()
@_of_policy
@json_flag
def history(policy: str | None, config: Path | None, as_json: bool) -> None:
    """List every look and change: who, when, why and from which run."""
    from cspi.tasks.rollout.serving.registry import open_policy
    from cspi.tasks.rollout.status import history_json, history_lines

    with open_policy(named_policy(policy, config)) as journal:
        _require_history(journal)
    if as_json:
        print_json(history_json(journal.state))
    else:
        say("\n".join(history_lines(journal.state)))


def _require_history(journal: "Journal") -> None:
    if not journal.state.history:
        raise InputError(f"Nothing is recorded of a policy {journal.policy!r}. See `cspi runs`.")


def _act(
    policy: str, action: Callable[["Journal"], "Event | None"], done_already: str, as_json: bool
) -> None:
    """Do it, then say what happened and where the policy stands."""
    from cspi.tasks.rollout.serving.registry import Registry, open_policy
    from cspi.tasks.rollout.status import event_lines, status_json, status_lines

    with open_policy(policy) as journal:
        event = action(journal)
    aliases = Registry(journal).aliases()
    if as_json:
        print_json(status_json(journal.state, aliases, event))
        return
    if happened := "\n".join(event_lines(event)) if event else done_already:
        say(f"{happened}\n")
    say("\n".join(status_lines(journal.state, aliases)))
