"""`cspi review`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from cspi.flows.cli.dry_run import ask_before_spending, run_dry
from cspi.flows.cli.many_reviews import review_many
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
from cspi.tasks.runtime import prefect_session
from cspi.tasks.runtime.progress import log

if TYPE_CHECKING:
    from cspi.tasks.review.finishing import Review


@click.command(cls=GroupedCommand)
@setting_flags(many=True)
@click.option(
    "--dry-run",
    is_flag=True,
    help="Check the data and the precision, but show no gain. Nothing is stored or spent.",
)
@click.option("--yes", is_flag=True, help="Do not ask before overspending the error budget.")
@scheduler_flag
@whole_flag
@json_flag
def command(
    as_json: bool,
    dry_run: bool,
    yes: bool,
    config: tuple[Path, ...],
    scheduler: str | None,
    whole: bool,
    **flags: Any,
) -> None:
    """Say whether a better cutoff is safe to adopt, and record why.

    DATA is a file (CSV, Parquet, Feather, Excel, Stata, SPSS, SAS or JSON Lines), a pattern over
    files, a Parquet folder, or a database URL with --query.

    Each review spends from the policy's error budget, so get the columns right with --dry-run.
    """
    if len(config) > 1:
        if dry_run:
            raise click.UsageError("--dry-run takes one --config at a time.")
        review_many(config, flags, scheduler, as_json, ask=not yes)
        return
    settings = read_config({**flags, "config": config[0] if config else None})
    settings.source.require_files()
    address = reached(scheduler)
    if dry_run:
        run_dry(settings, address, as_json, whole)
        return
    log.info("Starting the review of %s", settings.policy)
    with prefect_session():
        if not yes:  # In here, so that a temporary server starts while this loads the libraries.
            ask_before_spending(settings, address, whole)
        from cspi.flows.review import review

        result = review(settings, scheduler=address, whole=whole)
    show_review(result, as_json)


def show_review(result: "Review", as_json: bool) -> None:
    from cspi.tasks.record.standing import standing

    decision, record = result.decision, result.record
    for note in record.data.notes:
        say(f"Note: {note}", err=True)
    for warning in decision.warnings:
        say(f"Warning: {warning}", err=True)
    if as_json:
        for doubt in decision.doubts:
            say(f"Doubt: {doubt}", err=True)
        print_json(result.summary())
        return
    say(err=True)
    say(f"{standing(record)}. {decision.reason}")
    for doubt in decision.doubts:
        say(f"Doubt: {doubt}")
    if decision.adopted and decision.doubts:
        say("The guarantee may not hold, so the gate refuses this review without an override.")
    if decision.adopted:
        say(
            f"The share treated would go from {decision.baseline_share:.1%} to "
            f"{decision.treated_share:.1%}."
        )
    if decision.importance and decision.rule.learnt and decision.adopted:
        shares = [f"{name} ({share:.0%})" for name, share in decision.importance.items()]
        say(f"The learnt score rests most on {', '.join(shares[:3])}.")
    for sentence in record.advice:
        say(sentence)
    say()
    say(f"Report: {result.report}")
    say(f"Record: MLflow run {result.run_id} ({record.lineage.run_url or '`cspi up` shows it'})")
