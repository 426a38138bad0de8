"""`cspi serve`."""

import click


@click.command()
@click.option(
    "--host", default="127.0.0.1", show_default=True, metavar="ADDRESS", help="Where to listen."
)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=8000,
    show_default=True,
    metavar="PORT",
    help="0 takes any free port.",
)
@click.option(
    "--require-token",
    is_flag=True,
    help="Answer no one without a token. Needed if other machines can reach the server.",
)
@click.option(
    "--allow-host",
    "names",
    metavar="NAME",
    multiple=True,
    help="A name by which the server is reached, such as cspi.example.com. Repeatable.",
)
@click.option(
    "--user-header",
    metavar="HEADER",
    help="The header in which a proxy that has a token names who is signed in.",
)
def command(
    host: str, port: int, require_token: bool, names: tuple[str, ...], user_header: str | None
) -> None:
    """Serve every policy over OpenFeature's remote protocol, with a console, until Ctrl-C.

    It follows the journal, so a halt or any other change needs no restart.
    """
    from cspi.flows.web.access import Access

    access = Access(host, names, require_token, user_header)
    from cspi.flows.web.server import serve

    serve(access, port)
