"""Leaving out the rows that a log marks as assigned during a halt. They were not randomised."""

import pandas as pd

from cspi.arrays import Bools
from cspi.policy.serving import HALTED
from cspi.text import counted, fold

ALL_HALTED = "Every row was logged during a halt. Give rows from before or after it."

_MARKS = {"plan": ("halt-none", "halt-all"), "group": (HALTED,)}


def halt_mark(header: list[str]) -> str | None:
    """The column that would mark such rows, if this is the header of a log of assignments."""
    names = [fold(name) for name in header]
    if not {"treatment", "arm"} & set(names):
        return None
    return next((header[names.index(mark)] for mark in _MARKS if names.count(mark) == 1), None)


def during_a_halt(mark: str, cells: pd.Series) -> Bools:
    return cells.astype("str").str.strip().isin(_MARKS[fold(mark)]).to_numpy()


def left_out(rows: int) -> list[str]:
    """The note for a review's record, if there were any such rows."""
    note = f"Left out {counted(rows, 'row')} logged during a halt, when nothing was randomised."
    return [note] if rows else []
