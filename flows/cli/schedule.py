"""`cspi schedule`."""

from pathlib import Path

import click

from cspi.flows.cli.options import json_flag, scheduler_flag
from cspi.flows.cli.review import show_review
from cspi.tasks.review.schedule import cron_of, open_budget, read_scheduled, scheduling_server
from cspi.tasks.runtime import prefect_session
from cspi.tasks.runtime.progress import log


@click.command()
@click.argument("path", metavar="CONFIG", type=click.Path(path_type=Path))
@click.option("--once", is_flag=True, help="Run one scheduled review now, and end.")
@scheduler_flag
@json_flag
def command(path: Path, once: bool, scheduler: str | None, as_json: bool) -> None:
    """Review a policy on a cron schedule, until Ctrl-C.

    CONFIG is the policy's TOML file, with a [schedule] table. Each review reads fresh data, tests
    against the cutoff in production and spends one share of the error budget.
    """
    if as_json and not once:
        raise click.UsageError("--json prints one review's result, so it needs --once.")
    from cspi.tasks.partitioned.connection import full_address

    # Only its form is checked: a cluster that is down is for each review to retry, and to tell of.
    address = None if scheduler is None else full_address(scheduler)
    if once:
        _review_once(path.absolute(), address, as_json)
    else:
        _serve(path.absolute(), address)


def _review_once(path: Path, scheduler: str | None, as_json: bool) -> None:
    log.info("Starting the scheduled review of %s", read_scheduled(path).policy)
    with prefect_session():
        from cspi.flows.schedule import scheduled_review

        result = scheduled_review(str(path), scheduler)
    show_review(result, as_json)


def _serve(path: Path, scheduler: str | None) -> None:
    config = read_scheduled(path)
    cron = cron_of(config.required_schedule)
    log.info("%s", open_budget(config))
    with scheduling_server():
        from prefect.types.entrypoint import EntrypointType

        from cspi.flows.schedule import scheduled_review

        log.info(
            "Reviewing %s at %s (%s). Press Ctrl-C to stop.",
            config.policy,
            cron.cron,
            cron.timezone,
        )
        scheduled_review.serve(
            # Prefect would take what follows a dot for a file's suffix, and cut it off.
            name=config.policy.replace(".", "·"),
            schedules=[cron],
            parameters={"config": str(path), "scheduler": scheduler},
            tags=[f"policy:{config.policy}"],
            paused=False,  # Stopping pauses it.
            limit=1,
            print_starting_message=False,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
