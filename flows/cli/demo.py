"""`cspi demo`."""

import click

from cspi.flows.cli.options import json_flag
from cspi.flows.cli.review import show_review
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_config_file
from cspi.tasks.runtime import home, prefect_session
from cspi.tasks.runtime.progress import log


@click.command()
@json_flag
def command(as_json: bool) -> None:
    """Review a generated coupon experiment, to see what cspi does."""
    with prefect_session():  # The data is made while a temporary server starts.
        from cspi.tasks.review.demo import write_demo

        path = write_demo(home() / "demo")
        log.info("A shop sends no coupons today, and tried them on a random half of its customers.")
        log.info("The data and the settings are beside each other: %s", path)
        config = Config(read_config_file(path))
        log.info("Starting the review of %s", config.policy)
        from cspi.flows.review import review

        result = review(config)
    show_review(result, as_json)
