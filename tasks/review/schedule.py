"""What a schedule needs before its first review: sound settings, a budget and a server."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from cspi.errors import InputError
from cspi.tasks.config.checked import Config, expanded
from cspi.tasks.config.files import read_config_file
from cspi.tasks.config.sections import Schedule
from cspi.tasks.runtime import configure, prefect_session
from cspi.tasks.runtime.processes import listen, start_prefect, url_of, wait_for
from cspi.tasks.runtime.progress import log

if TYPE_CHECKING:
    from prefect.client.schemas.schedules import CronSchedule


def read_scheduled(path: Path) -> Config:
    config = Config(read_config_file(path))
    webhook = expanded(config.required_schedule.webhook or "", "webhook")
    if config.method == "naive":
        raise InputError("The method naive tests nothing, so it cannot keep to a budget.")
    if webhook:
        from cspi.tasks.review.webhook import check_webhook

        check_webhook(webhook)
    return config


def cron_of(schedule: Schedule) -> "CronSchedule":
    if schedule.cron is None:
        raise InputError(
            '[schedule] needs cron, such as "0 6 1 * *" for 06:00 on the first of each month. '
            "To run one review now, give --once."
        )
    from prefect.client.schemas.schedules import CronSchedule
    from pydantic import ValidationError

    try:
        return CronSchedule(cron=schedule.cron, timezone=schedule.timezone)
    except ValidationError as error:
        advice = {
            "cron": 'five fields (minute, hour, day, month, weekday), such as "0 6 * * MON"',
            "timezone": 'a name such as "UTC" or "Europe/Paris"',
        }
        keys = dict.fromkeys(str(problem["loc"][0]) for problem in error.errors())
        raise InputError(
            *(
                f"{key} in [schedule] is {getattr(schedule, key)!r}; it must be {advice[key]}."
                for key in keys
            )
        ) from None


def open_budget(config: Config) -> str:
    """Record the config's budget and rules, and say what is left."""
    from cspi.tasks.rollout.gate import budget
    from cspi.tasks.rollout.gate.baseline import against_production
    from cspi.tasks.rollout.journal.store import Journal

    journal = Journal(config.policy)
    budget.record_first_statements(journal, against_production(config, journal.state))
    following = budget.as_scheduled(config, journal.state)
    account = journal.state.accounts[journal.state.account_key(following.baseline_rule)]
    if not account.affords(following.gamma):
        return budget.run_out(following, journal.state)
    return (
        f"Each review spends γ = {following.gamma:.4g}. So far {account.spent:.4g} is spent of "
        f"{account.terms}."
    )


@contextmanager
def scheduling_server() -> Iterator[None]:
    """A temporary Prefect server has no scheduler, so where none is up, start a whole one."""
    configure()
    with ExitStack() as running:
        if not os.environ.get("PREFECT_API_URL"):
            log.info("Starting a Prefect server. To see its UI, run `cspi up` before this command.")
            listener = listen(0)
            os.environ["PREFECT_API_URL"] = f"{url_of(listener)}/api"
            running.callback(os.environ.pop, "PREFECT_API_URL")
            settings = {"PREFECT_SERVER_UI_ENABLED": "false"}
            server = start_prefect("scheduling Prefect server", listener, settings)
            wait_for(f"{os.environ['PREFECT_API_URL']}/health", [running.enter_context(server)])
        with prefect_session():
            yield
