"""`cspi compare`."""

import click

from cspi.flows.cli.options import json_flag
from cspi.flows.terminal import difference_rows, print_json, say, say_columns

FORMAT = 1


@click.command()
@click.argument("runs", nargs=-1, metavar="RUN RUN...")
@json_flag
def command(runs: tuple[str, ...], as_json: bool) -> None:
    """Show what differs between reviews, and overlay their curves in a page.

    A RUN is an id from `cspi runs`, or its first characters.
    """
    if len(runs) < 2:
        raise click.UsageError("Name at least two reviews. `cspi runs` lists them.")
    from cspi.tasks.record.comparison import compare
    from cspi.tasks.record.standing import run_name
    from cspi.tasks.record.store import load_record
    from cspi.tasks.report.comparison_page import names, save_comparison

    comparison = compare([load_record(run) for run in runs])
    page, differences = save_comparison(comparison), comparison.differences
    for warning in comparison.warnings:
        say(f"Warning: {warning}", err=True)
    if as_json:
        print_json(
            {
                "format": FORMAT,
                "runs": [record.lineage.run_id for record in comparison.records],
                "names": names(comparison),
                "differences": differences,
                "warnings": comparison.warnings,
                "page": str(page),
            }
        )
        return
    for record in comparison.records:
        say(run_name(record))
    say()
    rows = []
    for topic, differing in differences.items():
        if differing:
            rows += [[topic.capitalize(), *comparison.labels], *difference_rows(differing)]
    say_columns(rows)
    if same := [topic for topic, differing in differences.items() if not differing]:
        say(f"No difference in: {', '.join(same)}.")
    say(f"Page: {page}")
