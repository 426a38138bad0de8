"""`cspi assign`."""

from pathlib import Path
from typing import Any

import click

from cspi.errors import InputError
from cspi.flows.cli.options import setting_flags
from cspi.flows.cli.policy_options import named_policy, policy_flag, table_settings
from cspi.flows.terminal import say
from cspi.tasks.config.checked import expanded
from cspi.tasks.config.table import SOURCE
from cspi.tasks.tables import Source


@click.command()
@setting_flags(only=SOURCE)
@policy_flag
@click.option(
    "--output",
    "-o",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A new .csv, .parquet or .jsonl file for the log [CSV on standard output].",
)
@click.option("--score", metavar="COL", help="The column of scores [as in the review].")
@click.option("--unit-id", metavar="COL", help="The column of ids, or of clusters [likewise].")
@click.option("--keep", metavar="COL", multiple=True, help="Copy a column to the log. Repeatable.")
@click.option(
    "--missing",
    type=click.Choice(["refuse", "drop"]),
    default="refuse",
    help="Units that lack a score or an id [refuse].",
)
def command(output: Path | None, keep: tuple[str, ...], **flags: Any) -> None:
    """Give each unit in DATA its treatment and its propensity, as the policy stands now."""
    given = table_settings(flags)
    reading = {name: value for name, value in given.items() if name in SOURCE}
    source = Source(expanded(reading.pop("data"), "DATA"), **reading)
    if output and output.exists():
        raise InputError(f"{output} exists, and may be an earlier log. Name a new file.")

    from cspi.tasks.rollout.serving.assigning import assign_table
    from cspi.tasks.rollout.serving.plans import live_plan
    from cspi.tasks.rollout.serving.registry import open_policy
    from cspi.tasks.tables.writing import to_csv_text, write_table

    with open_policy(named_policy(flags["policy"], flags["config"])) as journal:
        plan = live_plan(journal.state)
    plan = plan.reading(given.get("score", plan.old.score), given.get("unit_id", plan.unit))
    assigned = assign_table(source, plan, keep, drop_missing=given["missing"] == "drop")
    if output:
        write_table(assigned.log, output)
    else:
        click.echo(to_csv_text(assigned.log).encode(), nl=False)
    for note in assigned.notes:
        say(f"Note: {note}", err=True)
    treated, units = assigned.log["treatment"].sum(), len(assigned.log)
    say(f"{treated:,} of {units:,} units are treated, by the plan {plan.name}.", err=True)
