"""`cspi review --dry-run`, and asking before a review spends what it cannot afford."""

import sys
from typing import TYPE_CHECKING

import click

from cspi.flows.terminal import print_json, say, say_columns
from cspi.tasks.config.checked import Config
from cspi.text import amount

if TYPE_CHECKING:
    from cspi.tasks.review.dry_run import DryRun

FORMAT = 1


def run_dry(config: Config, scheduler: str | None, as_json: bool, whole: bool = False) -> None:
    from cspi.tasks.record.codec import encode
    from cspi.tasks.review.dry_run import dry_run

    found = dry_run(config, scheduler, whole)
    checked, price = found.checked, found.price
    for label, lines in (("Note", checked.summary.notes), ("Warning", checked.warnings)):
        for line in lines:
            say(f"{label}: {line}", err=True)
    if not as_json:
        _show(config, found)
        return
    content = {
        "format": FORMAT,
        "dry_run": True,
        "policy": config.policy,
        "rows_used": checked.summary.rows_used,
        "rows_treated": checked.summary.rows_treated,
        "rows_dropped": checked.summary.rows_dropped,
        "notes": checked.summary.notes,
        "warnings": checked.warnings,
        "doubts": checked.doubts,
        "checks": [
            {"check": f.check, "status": f.status, "message": f.message} for f in checked.findings
        ],
        "quality": found.quality,
        "detectable": found.detectable,
        "would_spend": price.gamma,
        "within_budget": not price.overspends,
        "stops_schedule": price.stops_schedule,
        "advice": price.sentences,
    }
    print_json(encode(content))


def _show(config: Config, found: "DryRun") -> None:
    checked, data = found.checked, found.checked.summary
    passed = sum(finding.status == "pass" for finding in checked.findings)
    say(err=True)
    say(f"DRY RUN of {config.policy}. No gain is shown, and nothing was stored or spent.")
    say(
        f"{data.rows_used:,} rows are usable, {data.rows_treated:,} of them treated. "
        f"{passed} of {len(checked.findings)} checks pass."
    )
    for doubt in checked.doubts:
        say(f"DOUBT. {doubt}")
    if found.quality:
        say()
        names = found.question.labels, found.question.metric_names
        rows = [[model.title(*names), f"{model.r_squared:z.1%}"] for model in found.quality]
        say_columns([["Model", "Variance explained"], *rows])
    say()
    if found.detectable:
        rows = [
            [d.method, f"{d.share_moved:.0%}", amount(d.at_least) if d.at_least else "none"]
            for d in found.detectable
        ]
        say_columns(
            [["Method", "Rows moved", "Smallest gain per unit that it could detect"], *rows]
        )
        say(f"At that gain, a review at γ = {config.gamma:g} would adopt about four times in five.")
    else:
        say("No rule could be tested: each lacks overlap, rows or events. A review would keep.")
    say()
    say(" ".join(found.price.sentences))


def ask_before_spending(config: Config, scheduler: str | None, whole: bool = False) -> None:
    """On a terminal, stop unless the user accepts a review that the budget cannot afford."""
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        return
    from cspi.tasks.review.dry_run import harmful_price

    if price := harmful_price(config, scheduler, whole):
        say(f"{' '.join(price.sentences)} With --dry-run, trying settings is free.", err=True)
        click.confirm(f"Review {config.policy} all the same?", abort=True, err=True)
