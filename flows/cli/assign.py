"""`cspi assign`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cspi.errors import InputError
from cspi.flows.cli.options import setting_flags
from cspi.flows.cli.policy_options import named_policy, policy_flag, table_settings
from cspi.flows.terminal import say
from cspi.tasks.config.checked import expanded
from cspi.tasks.config.table import SOURCE
from cspi.tasks.runtime import ServerError
from cspi.tasks.runtime.failures import describe_failure
from cspi.tasks.tables import Source
from cspi.text import quote

if TYPE_CHECKING:
    import pandas as pd

    from cspi.policy.serving import ServingPlan
    from cspi.tasks.rollout.journal.store import Journal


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
    """Give each unit in DATA its arm and its propensity, as the policy stands now."""
    given = table_settings(flags)
    reading = {name: value for name, value in given.items() if name in SOURCE}
    source = Source(expanded(reading.pop("data"), "DATA"), **reading)
    if output and output.exists():
        raise InputError(f"{output} exists, and may be an earlier log. Name a new file.")

    from cspi.tasks.rollout.serving.assigning import assign_table
    from cspi.tasks.rollout.serving.plans import live_plan
    from cspi.tasks.tables.writing import to_csv_text, write_table

    journal = _open(named_policy(flags["policy"], flags["config"]))
    plan = live_plan(journal.state).reading(given.get("score"), given.get("unit_id"))
    assigned = assign_table(source, plan, keep, drop_missing=given["missing"] == "drop")
    if output:
        write_table(assigned.log, output)
    else:
        click.echo(to_csv_text(assigned.log).encode(), nl=False)
    for note in assigned.notes:
        say(f"Note: {note}", err=True)
    if halt := journal.state.halt:
        say(
            f"Warning: {halt.by} halted the policy on {halt.at:%Y-%m-%d}, so {halt.whom} is "
            f"treated: {halt.reason}",
            err=True,
        )
    else:
        _watch_for_drift(journal, plan, assigned.units)
    treated, units = assigned.log["treatment"].sum(), len(assigned.log)
    say(f"{treated:,} of {units:,} units are treated, by the plan {plan.name}.", err=True)
    if plan.new.among_several:
        given_each = (
            f"{quote(arm)}: {(assigned.log['arm'] == arm).sum():,}" for arm in plan.labels
        )
        say(f"By arm, {'; '.join(given_each)}.", err=True)


def _open(policy: str) -> "Journal":
    """The journal decides, so units are assigned while the registry is down."""
    from cspi.tasks.rollout.journal.store import Journal
    from cspi.tasks.rollout.serving.registry import Registry

    journal = Journal(policy)
    try:
        Registry(journal).align()
    except (InputError, ServerError) as error:
        if isinstance(error, InputError) and not journal.state.halt:
            raise  # This may not be the policy's true journal. A halt is safe to follow anyway.
        say(f"Warning: {describe_failure(error)}", err=True)
    return journal


def _watch_for_drift(journal: "Journal", plan: "ServingPlan", units: "pd.DataFrame") -> None:
    """The log is written by now, so no fault here may make the command seem to have failed."""
    from cspi.tasks.rollout.serving.monitoring import save_sighting, sight

    undone = "The scores were not checked for drift."
    try:
        if (sighting := sight(journal.state, plan, units)) is None:
            return
        if sighting.drift.drifted:
            say(f"Warning: {sighting}", err=True)
        undone = "`cspi rollout status` will not show this check for drift."
        save_sighting(journal, sighting)
    except Exception as error:
        say(f"Note: {undone} {describe_failure(error)}", err=True)
