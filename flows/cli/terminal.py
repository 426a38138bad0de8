"""Results go to standard output; progress, warnings and errors to standard error."""

import json
import logging
import shutil
import sys
import textwrap
from collections.abc import Mapping
from typing import Any

import click


def show_progress() -> None:
    """Send what `cspi.tasks.progress` reports to standard error."""
    logger = logging.getLogger("cspi")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler(sys.stderr))
    logger.setLevel(logging.INFO)
    logger.propagate = False


def print_json(value: Mapping[str, Any]) -> None:
    click.echo(json.dumps(value, allow_nan=False))


def say(text: str = "", *, err: bool = False) -> None:
    """Print sentences, wrapped for a terminal and free of characters that it would obey."""
    is_terminal = (sys.stderr if err else sys.stdout).isatty()
    width = min(shutil.get_terminal_size().columns, 100)
    for line in text.split("\n"):
        plain = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
        if is_terminal:
            indent = " " * (len(plain) - len(plain.lstrip(" -")))
            plain = textwrap.fill(
                plain,
                width,
                subsequent_indent=indent,
                break_long_words=False,
                break_on_hyphens=False,
            )
        click.echo(plain, err=err)
