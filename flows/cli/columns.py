"""Rows of text, lined up for a terminal."""

from collections.abc import Mapping, Sequence

from cspi.flows.cli.terminal import say
from cspi.tasks.value_text import told_apart

_WIDEST_VALUE = 28


def say_columns(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(map(str.ljust, row, widths)).rstrip())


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
