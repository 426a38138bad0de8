"""Results go to standard output; progress, warnings and errors to standard error."""

import json
import logging
import shutil
import sys
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import click

from cspi.tasks.report.values import told_apart


def show_progress() -> None:
    """Send what `cspi.tasks.runtime.progress` reports to standard error."""
    logger = logging.getLogger("cspi")
    if not logger.handlers:
        logger.addHandler(logging.StreamHandler(sys.stderr))
    logger.setLevel(logging.INFO)
    logger.propagate = False


def print_json(value: Mapping[str, Any]) -> None:
    click.echo(json.dumps(value, allow_nan=False))


def say(text: str = "", *, err: bool = False, wrap: bool = True) -> None:
    """Print sentences, wrapped for a terminal and free of characters that it would obey."""
    is_terminal = (sys.stderr if err else sys.stdout).isatty()
    width = min(shutil.get_terminal_size().columns, 100)
    for line in text.split("\n"):
        plain = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
        if is_terminal and wrap:
            indent = " " * (len(plain) - len(plain.lstrip(" -")))
            plain = textwrap.fill(
                plain,
                width,
                subsequent_indent=indent,
                break_long_words=False,
                break_on_hyphens=False,
            )
        click.echo(plain, err=err)


_WIDEST_VALUE = 28


def say_columns(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(map(str.ljust, row, widths)).rstrip(), wrap=False)


def difference_rows(differences: Mapping[str, Sequence[object]]) -> list[list[str]]:
    return [[f"  {name}", *_cut(told_apart(values))] for name, values in differences.items()]


def _cut(texts: Sequence[str]) -> list[str]:
    """Long values, such as paths, are shown from near where they start to differ."""
    if max(map(len, texts)) <= _WIDEST_VALUE:
        return list(texts)
    shared = next(
        (at for at, letters in enumerate(zip(*texts, strict=False)) if len(set(letters)) > 1),
        min(map(len, texts)),
    )
    start = shared - 8 if shared > 16 else 0
    tails = [f"...{text[start:]}" if start else text for text in texts]
    return [t if len(t) <= _WIDEST_VALUE else f"{t[: _WIDEST_VALUE - 3]}..." for t in tails]
