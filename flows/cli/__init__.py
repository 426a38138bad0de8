"""The `cspi` command. Each subcommand is a module that imports its libraries only when it runs."""

import io
import sys
from importlib import import_module

import click

from cspi.errors import InputError
from cspi.flows.terminal import say, show_progress
from cspi.tasks.runtime.environment import collect_less_often, configure, debugging
from cspi.tasks.runtime.failures import RefusedError, describe_failure

COMMANDS = (
    *("assign", "compare", "demo", "plan", "reproduce", "review"),
    *("rollout", "runs", "schedule", "serve", "study", "token", "up"),
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in COMMANDS:
            return None
        command: click.Command = import_module(f"{__name__}.{cmd_name}").command
        command.name = cmd_name
        return command


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(package_name="cspi")
@click.pass_context
def cli(context: click.Context) -> None:
    """Move a cutoff on a score only when an experiment shows that it is safe.

    Exit codes: 0 finished (adopt and keep alike), 2 bad usage or data, 3 refused by the gate,
    1 anything else.
    """
    show_progress()
    if context.invoked_subcommand != "up":  # It first looks at what the user has set.
        configure()


def main() -> None:
    collect_less_often()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # Not every locale has a γ.
    try:
        cli(prog_name="cspi")
    except Exception as error:
        if debugging():
            raise
        refused = isinstance(error, RefusedError)
        say(f"{'Refused' if refused else 'Error'}: {describe_failure(error)}", err=True)
        for note in getattr(error, "__notes__", ()):
            say(note, err=True)
        sys.exit(3 if refused else 2 if isinstance(error, InputError) else 1)
