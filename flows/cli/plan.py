"""`cspi plan`."""

import re
from dataclasses import asdict
from typing import Any

import click

from cspi.errors import InputError
from cspi.flows.cli.options import (
    GroupedCommand,
    json_flag,
    reached,
    read_config,
    scheduler_flag,
    setting_flags,
    whole_flag,
)
from cspi.flows.terminal import print_json, say
from cspi.planning.sizes import read_sizes
from cspi.tasks.runtime import prefect_session

FORMAT = 1


@click.command(cls=GroupedCommand)
@setting_flags()
@click.option(
    "--sizes",
    metavar="20000,50000",
    help="Rows of the new experiment [1, 2, 4 and 10 times the pilot, and what would settle it].",
)
@scheduler_flag
@whole_flag
@json_flag
def command(
    sizes: str | None, as_json: bool, scheduler: str | None, whole: bool, **flags: Any
) -> None:
    """Say how large a new experiment must be, from a pilot's rows.

    For each size it gives the chance that a review would adopt, and the expected gain. DATA and
    the settings are those of `cspi review`.
    """
    config, wanted = read_config(flags), None if sizes is None else _read_sizes(sizes)
    config.source.require_files()
    address = reached(scheduler)
    with prefect_session():
        from cspi.flows.plan import plan
        from cspi.planning.outlook import outlook_table
        from cspi.tasks.rollout.gate.baseline import against_production
        from cspi.tasks.rollout.journal.store import Journal

        if config.follows_production:
            config = against_production(config, Journal(config.policy).state)
        result = plan(config, wanted, scheduler=address, whole=whole)
    for warning in result.warnings:
        say(f"Warning: {warning}", err=True)
    if as_json:
        asked = {key: config[key] for key in ("policy", "baseline", "gamma", "method")}
        print_json({"format": FORMAT, **asked, **asdict(result)})
        return
    say(err=True)
    say(result.advice)
    say()
    click.echo(outlook_table(result.outlooks))
    say()
    say(
        f"These are for {config.method} at γ = {config.gamma:g}, on new rows only. They allow for "
        f"luck in the pilot's {result.pilot_rows:,} rows; each range runs from a poor to a good "
        "truth that the pilot leaves plausible."
    )


def _read_sizes(text: str) -> list[int]:
    if re.search(r"(^|,)\d{1,3},\d{3}(,|$)", text):
        raise InputError(f"--sizes is {text!r}. Commas part the sizes: write 20000, not 20,000.")
    try:
        numbers = [float(word) for word in text.split(",")]
    except ValueError:
        raise InputError(f"--sizes is {text!r}; write it as 20000,50000.") from None
    return read_sizes(numbers)
