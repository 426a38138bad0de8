"""The flags that name a policy and its data, shared by `cspi rollout` and `cspi assign`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click

from cspi.errors import InputError
from cspi.flows.cli.options import merged_settings
from cspi.tasks.config.checked import Config, checked_policy_name
from cspi.tasks.config.files import read_config_file

policy_flag = click.option(
    "--policy", metavar="NAME", help="The policy [the config file's, or else the only one]."
)
config_flag = click.option(
    "--config", type=click.Path(path_type=Path), metavar="FILE", help="The policy's TOML file."
)


def named_policy(policy: str | None, config: Path | None) -> str:
    if policy is None and config is not None:
        settings = read_config_file(config)
        policy = str(settings.get("policy") or Config(settings).policy)
    if policy is not None:
        return checked_policy_name(policy)
    from cspi.tasks.rollout.journal.store import only_policy

    return only_policy()


def table_settings(flags: Mapping[str, Any]) -> dict[str, Any]:
    """How to read DATA. The config file has no say: its settings are about the review's data."""
    if flags["data"] is None:
        raise InputError("DATA is missing. Give a file, a pattern, or a database URL with --query.")
    return merged_settings({**flags, "config": None, "policy": None})
