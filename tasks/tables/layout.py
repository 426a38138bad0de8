"""Finding the header among title rows, in a text file or a sheet."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from cspi.data.columns import check_width
from cspi.errors import InputError
from cspi.tasks.tables.request import Request

Row = tuple[int, list[str]]  # its number in the file, and its cells

TOP_ROWS = 100
_NUMBER = re.compile(r"\s*[-+]?[.,]?\d[\d.,eE+-]*\s*")


@dataclass(frozen=True)
class Layout:
    """The header's row number, its cells, and the position of each needed column."""

    row: int
    header: list[str]
    positions: dict[str, int]

    @property
    def notes(self) -> list[str]:
        return [f"The header is on row {self.row}."] if self.row > 1 else []


def top_rows(request: Request) -> int:
    """How many rows to read in search of the header."""
    return TOP_ROWS + (request.source.header_row or 0)


def is_blank(cells: Sequence[str]) -> bool:
    return not any(map(str.strip, cells))


def find_header(top: Sequence[Row], request: Request) -> Layout:
    """Find the first row that names every needed column, or raise for the row that came closest."""
    rows = [row for row in top if not is_blank(row[1])]
    if not rows:
        raise InputError("The file is empty.")
    check_width(max(len(cells) for _, cells in rows))
    misses = []
    for number, cells in _candidates(rows, request.source.header_row):
        try:
            return Layout(number, cells, request.positions(cells))
        except InputError as miss:
            misses.append(miss)
    raise nearest(misses)


def nearest(misses: Sequence[InputError]) -> InputError:
    """The error with the fewest problems, which is the likeliest to be about the real header."""
    return min(misses, key=lambda miss: len(miss.problems))


def _candidates(rows: list[Row], header_row: int | None) -> list[Row]:
    """The rows that may be the header: the first well-filled one, then those with no number."""
    if header_row is not None:
        if chosen := [row for row in rows if row[0] == header_row]:
            return chosen
        raise InputError(f"header_row is {header_row}, but that row is empty or past the end.")
    filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in rows]
    wide = next(row for row, n in zip(rows, filled, strict=True) if n > max(filled) / 2)
    wordy = [row for row in rows if not any(map(_NUMBER.fullmatch, row[1])) and row is not wide]
    return [wide, *wordy]
