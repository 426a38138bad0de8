"""`cspi rollout`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cspi.flows.cli.options import GroupedCommand, json_flag, setting_flags
from cspi.flows.cli.policy_options import config_flag, named_policy, policy_flag, table_settings
from cspi.flows.terminal import print_json, say, say_columns
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_config_file
from cspi.tasks.config.sections import read_rules
from cspi.tasks.config.table import SOURCE
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.runtime import ServerError, prefect_session
from cspi.tasks.tables import redact

if TYPE_CHECKING:
    from cspi.tasks.rollout.handlers import Outcome
    from cspi.tasks.rollout.journal.metrics import Metrics

_by = click.option("--by", metavar="NAME", help="Who does this [your login].")
_reason = click.option("--reason", metavar="TEXT", help="Why, for the history.")
_override = click.option(
    "--override", is_flag=True, help="Pass the conditions that allow it. Needs --by and --reason."
)
_config_path = click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))


def _signed(function: Any) -> Any:
    return _by(_reason(json_flag(function)))


def _of_policy(function: Any) -> Any:
    return policy_flag(config_flag(function))


@click.group()
def command() -> None:
    """Take an adopted rule through the gate and the ramp to production."""


@command.command()
@click.argument("run")
@config_flag
@_override
@_signed
def start(run: str, config: Path | None, as_json: bool, **signed: Any) -> None:
    """Put a review through the gate, and begin its ramp."""
    signature = Signature(**signed)
    settings = read_config_file(config) if config else {}
    rules = read_rules(settings["rollout"]) if "rollout" in settings else None
    metrics = _metrics_in(settings)
    with prefect_session():
        from cspi.flows import rollout

        policy, event = rollout.start(run, signature, rules, metrics)
    from cspi.tasks.rollout import handlers

    _show(
        handlers.act(policy, lambda _: event, "This review's ramp is under way already."), as_json
    )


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
    from cspi.tasks.rollout import handlers

    _show(handlers.act(policy, lambda _: result.event), as_json)


@command.command()
@click.argument("run")
@_signed
def approve(run: str, as_json: bool, **signed: Any) -> None:
    """Approve a review for rollout, and say what the gate still has against it."""
    from cspi.tasks.rollout import handlers

    _show(handlers.approve(run, Signature(**signed)), as_json)


@command.command()
@click.argument("run")
@_signed
def reject(run: str, as_json: bool, **signed: Any) -> None:
    """Reject a review, so that the gate refuses it. Needs --reason."""
    from cspi.tasks.rollout import handlers

    _show(handlers.reject(run, Signature(**signed)), as_json)


@command.command()
@_of_policy
@click.option(
    "--to",
    type=click.Choice(["none", "all"]),
    default="none",
    help="Whom to treat meanwhile; all is for a policy whose safe state is to treat [none].",
)
@click.option("--arm", metavar="LABEL", help="What all get, of several arms [production's].")
@_signed
def halt(
    policy: str | None, config: Path | None, to: str, arm: str | None, as_json: bool, **signed: Any
) -> None:
    """Treat no one, holdout included, until `resume`. Needs --reason."""
    from cspi.tasks.rollout import handlers

    _show(handlers.halt(named_policy(policy, config), Signature(**signed), to, arm), as_json)


@command.command()
@_of_policy
@_signed
def resume(policy: str | None, config: Path | None, as_json: bool, **signed: Any) -> None:
    """End a halt: production, the ramp and the holdout go on. Needs --reason."""
    from cspi.tasks.rollout import handlers

    _show(handlers.resume(named_policy(policy, config), Signature(**signed)), as_json)


@command.command()
@_of_policy
@_override
@_signed
def promote(policy: str | None, config: Path | None, as_json: bool, **signed: Any) -> None:
    """Make the candidate production, once its ramp is at 100%."""
    asked = datetime.now(UTC)  # Before the imports, which take long enough for a rival to win.
    from cspi.tasks.rollout import handlers

    _show(handlers.promote(named_policy(policy, config), Signature(**signed), asked), as_json)


@command.command()
@_of_policy
@click.option("--run", metavar="RUN", help="The review whose rule is to be withdrawn.")
@_signed
def rollback(
    policy: str | None, config: Path | None, run: str | None, as_json: bool, **signed: Any
) -> None:
    """End the ramp, or bring back the rule before this one. Needs --reason."""
    from cspi.tasks.rollout import handlers

    _show(handlers.roll_back(named_policy(policy, config), Signature(**signed), run), as_json)


@command.command("configure")
@_config_path
@_signed
def configure_policy(path: Path, as_json: bool, **signed: Any) -> None:
    """Put a config's [rollout] rules, and the question that it asks, in force.

    Before the policy's first rollout, it also puts the config's baseline in production, so that
    `cspi assign` can run a holdout.
    """
    config, signature = Config(read_config_file(path)), Signature(**signed)
    from cspi.tasks.rollout import handlers

    _show(handlers.configure(config, signature), as_json)


@command.command()
@_config_path
@_signed
def renew(path: Path, as_json: bool, **signed: Any) -> None:
    """Give the baseline a whole new error budget. Needs --reason.

    Each renewal adds another γ to the chance that a worse rule is ever adopted.
    """
    config, signature = Config(read_config_file(path)), Signature(**signed)
    from cspi.tasks.rollout import handlers

    _show(handlers.renew(config, signature), as_json)


@command.command()
@_of_policy
@json_flag
def status(policy: str | None, config: Path | None, as_json: bool) -> None:
    """Show production, the ramp, the error budget and drift; or list the policies."""
    from cspi.tasks.rollout import handlers
    from cspi.tasks.rollout.journal.store import SeveralPoliciesError

    try:
        name = named_policy(policy, config)
    except SeveralPoliciesError:
        _list_policies(as_json)
    else:
        _show(handlers.status(name), as_json)


@command.command()
@_of_policy
@json_flag
def history(policy: str | None, config: Path | None, as_json: bool) -> None:
    """List every look and change: who, when, why and from which run."""
    from cspi.tasks.rollout import handlers
    from cspi.tasks.rollout.status import history_json, history_lines

    outcome = handlers.status(named_policy(policy, config))
    if as_json:
        print_json(history_json(outcome.standing.state))
    else:
        say("\n".join(history_lines(outcome.standing.state)))
    _require_registry(outcome)


def _metrics_in(settings: dict[str, Any]) -> "Metrics | None":
    """The question that a config file asks, if it asks one. Its data need not be within reach."""
    has_score = "score" in settings or settings.get("learn_score")
    if not (has_score and {"treatment", "outcome"} <= settings.keys()):
        return None
    from cspi.tasks.rollout.journal.metrics import Metrics

    asked = {key: value for key, value in settings.items() if key not in (*SOURCE, "schedule")}
    unused = {"baseline": "none", "cutoffs": None, "data": "unread.csv"}
    return Metrics.of(Config(asked | unused))


def _list_policies(as_json: bool) -> None:
    from cspi.tasks.rollout import handlers
    from cspi.tasks.rollout.status import FORMAT, overview_row, status_json

    policies = handlers.overview()
    if as_json:
        print_json({"format": FORMAT, "policies": list(map(status_json, policies))})
    else:
        say_columns([["POLICY", "PLAN", "DRIFT", "IN SERVICE"], *map(overview_row, policies)])
        say("Name one with --policy to see more.", err=True)


def _show(outcome: "Outcome", as_json: bool) -> None:
    """Say what happened and where the policy stands."""
    from cspi.tasks.rollout.status import outcome_json, outcome_lines, warnings_of

    if as_json:
        print_json(outcome_json(outcome))
    else:
        say("\n".join(outcome_lines(outcome)))
    for warning in warnings_of(outcome):
        say(f"Warning: {warning}", err=True)
    _require_registry(outcome)


def _require_registry(outcome: "Outcome") -> None:
    if outcome.registry_fault:
        raise ServerError(outcome.registry_fault)
