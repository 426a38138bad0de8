"""`cspi token`."""

import click

from cspi.flows.cli.options import json_flag
from cspi.flows.terminal import print_json, say, say_columns
from cspi.flows.web.tokens import FORMAT, ROLES, Tokens


@click.group()
def command() -> None:
    """Issue and revoke the tokens that `cspi serve` accepts."""


@command.command()
@click.argument("name")
@click.option(
    "--role",
    "roles",
    type=click.Choice(ROLES),
    multiple=True,
    required=True,
    help="A client asks for treatments. A viewer also reads the console, where an approver "
    "approves and rejects, and an operator halts, resumes and rolls back. A proxy names the "
    "people whom it has signed in. Repeatable.",
)
def add(name: str, roles: tuple[str, ...]) -> None:
    """Print a new token for NAME, under which the history records what its holder does.

    Use the person's login, by which a policy knows who ran a review.
    """
    click.echo(Tokens().add(name, roles))
    say("Only its hash is kept, so it cannot be shown again.", err=True)


@command.command("list")
@json_flag
def list_holders(as_json: bool) -> None:
    """List who has a token."""
    holders = Tokens().holders().values()
    if as_json:
        listed = [{"name": one.name, "roles": one.roles, "issued": one.issued} for one in holders]
        print_json({"format": FORMAT, "tokens": listed})
    elif holders:
        rows = ([one.name, ", ".join(one.roles), one.issued] for one in holders)
        say_columns([["NAME", "ROLES", "ISSUED"], *rows])
    else:
        say("No one has a token yet. `cspi token add NAME --role ROLE` issues one.")


@command.command()
@click.argument("name")
def revoke(name: str) -> None:
    """Withdraw NAME's token. A running server refuses it, and its sign-ins, at once."""
    Tokens().revoke(name)
    say("Revoked.")
