"""`cspi reproduce`."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import click

from cspi.flows.cli.options import json_flag
from cspi.flows.terminal import difference_rows, print_json, say, say_columns
from cspi.tasks.runtime.progress import log

if TYPE_CHECKING:
    from cspi.tasks.review.reproduction import Reproduction

FORMAT = 1
_MOST_SHOWN = 8


@click.command()
@click.argument("run")
@click.option("--data", metavar="PATH", help="Where the data is now, if it has moved.")
@click.option("--suite", metavar="FILE", help="Where the review's own suite is now, likewise.")
@json_flag
def command(run: str, data: str | None, suite: str | None, as_json: bool) -> None:
    """Compute a review again, and say whether its data and result match.

    Nothing is logged and no error budget is spent. Exits 0 if both match, and 1 if not.
    """
    from cspi.tasks.record.store import load_record

    record = load_record(run)
    log.info("Computing the review %s of %s again", record.lineage.run_id, record.policy)
    from cspi.tasks.review.reproduction import reproduce

    found = reproduce(record, data, suite)
    if as_json:
        print_json(
            {
                "format": FORMAT,
                "run_id": record.lineage.run_id,
                "data_matches": not found.data,
                "result_matches": not found.result,
                "differences": {"data": found.data, "result": found.result}
                | {"versions": found.versions},
                "stops": found.stops,
            }
        )
    else:
        _show(found)
    if not found.matches:
        raise click.exceptions.Exit(1)


def _show(found: "Reproduction") -> None:
    say("REPRODUCED." if found.matches else "NOT REPRODUCED.")
    _show_part(found.data, "The data matches the record.", "The data differs:")
    _show_part(found.result, "The result matches the record.", "The result differs:")
    for stop in found.stops:
        say(f"Validation stops the review: {stop}")
    _show_part(found.versions, "No version has changed.", "These versions have changed:")


def _show_part(changes: Mapping[str, Sequence[object]], same: str, different: str) -> None:
    say(different if changes else same)
    if changes:
        shown = dict(islice(changes.items(), _MOST_SHOWN))
        say_columns([["", "recorded", "now"], *difference_rows(shown)])
    if len(changes) > _MOST_SHOWN:
        say(f"  and {len(changes) - _MOST_SHOWN:,} more, which --json lists.")
