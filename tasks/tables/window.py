"""Keeping the rows of a time window."""

from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd

from cspi.cells.dates import parse_dates
from cspi.cells.numbers import holds_numbers
from cspi.data.origin import origin_of
from cspi.errors import InputError
from cspi.tasks.tables.request import Part
from cspi.tasks.tables.source import Source
from cspi.text import Header, quote


class EmptyWindowError(InputError):
    """No row falls in the window. A partitioned review catches it, and skips the partition."""


def within_window(part: Part, source: Source) -> Part:
    """Keep the rows with `since <= time < until`."""
    if source.time_column is None or not (source.since or source.until):
        return part
    name = Header(part.columns).find(source.time_column, "time")
    moments = _moments(name, part)
    kept = np.ones(len(moments), dtype=bool)
    if source.since is not None:
        kept &= (moments >= source.since).to_numpy()
    if source.until is not None:
        kept &= (moments < source.until).to_numpy()
    if not kept.any():
        raise EmptyWindowError(
            f"No row falls in the time window: {quote(name)} runs from {moments.min()} "
            f"to {moments.max()}."
        )
    columns = {n: part.columns.pop(n)[kept].reset_index(drop=True) for n in list(part.columns)}
    note = f"The time window keeps {kept.sum():,} of {len(kept):,} rows."
    return replace(
        part, columns=columns, row_numbers=part.row_numbers[kept], notes=[*part.notes, note]
    )


def period_of(frame: pd.DataFrame, time_column: str | None) -> tuple[datetime, ...]:
    """The rows' first and last moment. A column that numbers or names its periods gives none."""
    if time_column is None or holds_numbers(frame[time_column]):
        return ()
    try:
        moments = parse_dates(frame[time_column]).dropna()
    except InputError:
        return ()
    ends = [moments.min(), moments.max()] if len(moments) else []
    return tuple(end.floor("s").to_pydatetime() for end in ends)


def _moments(name: str, part: Part) -> pd.Series:
    subject, cells = f"The time column {quote(name)}", part.columns[name]
    try:
        moments = parse_dates(cells)
    except InputError as error:
        raise InputError(f"{subject} {error}") from None
    if (unknown := moments.isna().to_numpy()).any():
        raise InputError(
            f"{subject} has no date in {origin_of(part.row_numbers, {}).locate(unknown)}, such as "
            f"{quote(cells[unknown].iloc[0])}. Write times as 2024-01-31 or 2024-01-31T09:00Z."
        )
    return moments
