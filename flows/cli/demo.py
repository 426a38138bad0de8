"""`cspi demo`."""

import click

from cspi.flows.cli.options import json_flag
from cspi.flows.cli.review import run_and_show
from cspi.tasks.config.checked import Config
from cspi.tasks.config.files import read_config_file
from cspi.tasks.runtime import home
from cspi.tasks.runtime.progress import log


@click.command()
@json_flag
def command(as_json: bool) -> None:
    """Review a generated coupon experiment, to see what cspi does."""
    from cspi.tasks.review.demo import write_demo

    path = write_demo(home() / "demo")
    log.info("A shop sends no coupons today, and tried them on a random half of its customers.")
    log.info("The data and the settings are beside each other: %s", path)
    run_and_show(Config(read_config_file(path)), as_json)
