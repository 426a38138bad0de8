"""What the fork server does once, so that no fork need do it again. It must start no thread."""

import gc
from importlib import import_module

import sqlalchemy.orm
from mlflow.utils.requirements_utils import warn_dependency_requirement_mismatches

from cspi.flows.cli import COMMANDS

for name in (
    *(f"cspi.flows.cli.{command}" for command in COMMANDS),
    *("cspi.flows.schedule", "cspi.tasks.rollout.status", "cspi.tasks.rollout.serving.model"),
    *("matplotlib.backends.backend_svg", "tests.support.forks", "tests.support.policies"),
):
    import_module(name)

warn_dependency_requirement_mismatches(["numpy"])  # It lists every installed package's files.
sqlalchemy.orm.configure_mappers()
gc.freeze()  # A collection in a fork would walk, and so copy, all that is loaded.
