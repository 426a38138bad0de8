"""Settling whether 1.234 and 1,234 are decimals or thousands, from the whole of a file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from cspi.cells.numbers import Numbers, Spellings
from cspi.data.origin import origin_of
from cspi.errors import InputError
from cspi.tasks.tables.request import Part, Request
from cspi.text import quote


def settle_decimals(part: Part, request: Request) -> Part:
    """Turn text with points or commas in its digits into numbers. Other cells stay as they are."""
    spelled = _spelled({n: cells for n, cells in part.columns.items() if not request.keeps_text(n)})
    if not spelled:
        return part
    shown = _marks_shown(part, spelled)
    columns, problems, with_comma = dict(part.columns), [], False
    for name, spellings in spelled.items():
        marks = spellings.marks or shown
        mark = request.source.decimal or (min(marks) if len(marks) == 1 else None)
        if mark is None and not spellings.marks:
            problems += _ambiguities(name, spellings, part)
        numbers = spellings.read(mark or ".")
        columns[name] = _as_cells(numbers, part.columns[name])
        if numbers.unreadable.any():
            problems += _contradictions(name, spellings, mark, part)
        with_comma |= mark == ","
    if problems:
        raise InputError(*problems)
    notes = ["Numbers have a decimal comma."] if with_comma else []
    return replace(part, columns=columns, notes=[*part.notes, *notes], decimal_comma=with_comma)


def by_common_mark(columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """The columns that prove no decimal mark, read with the one that the others prove, if any."""
    spelled = _spelled(columns)
    shown = {mark for spellings in spelled.values() for mark in spellings.marks}
    return {
        name: _as_cells(spellings.read(min(shown)), columns[name])
        for name, spellings in spelled.items()
        if len(shown) == 1 and not spellings.marks
    }


def require_one_mark(parts: Mapping[Path, Part], request: Request) -> None:
    """Refuse stacked files that differ in their decimal mark.

    Each file is settled alone, so one whose 1.250 means 1250 would be read as 1.25.
    """
    with_comma = [path for path, part in parts.items() if part.decimal_comma]
    if not with_comma or request.source.decimal:
        return
    for path, part in parts.items():
        if path not in with_comma and _marks_shown(part, {}):
            raise InputError(
                f"{with_comma[0].name} has a decimal comma, and {path.name} has points in its "
                'numbers. If those set off thousands, set decimal to ",". If not, save all the '
                "files with one decimal mark."
            )


def _spelled(columns: Mapping[str, pd.Series]) -> dict[str, Spellings]:
    """The columns of numbers that are written as text, with a point or a comma in their digits."""
    marked = {
        name: Spellings(cells) for name, cells in columns.items() if _has_marked_digits(cells)
    }
    return {name: spellings for name, spellings in marked.items() if spellings.mostly_numbers}


def _as_cells(numbers: Numbers, cells: pd.Series) -> pd.Series:
    """The numbers, and each unreadable cell as it was, for the parser to name."""
    read = pd.Series(numbers.values, index=cells.index, copy=False)
    if not numbers.unreadable.any():
        return read
    return read.astype(object).mask(numbers.unreadable, cells.astype(object))


def _has_marked_digits(values: pd.Series) -> bool:
    if values.dtype == object:
        values = pd.Series([cell for cell in values if isinstance(cell, str)], dtype="str")
    return isinstance(values.dtype, pd.StringDtype) and bool(values.str.contains(r"[.,]\d").any())


def _marks_shown(part: Part, spelled: dict[str, Spellings]) -> set[str]:
    marks = {mark for spellings in spelled.values() for mark in spellings.marks}
    floats = (values for values in part.columns.values() if values.dtype == np.float64)
    if part.separator is not None and any((values % 1 > 0).any() for values in floats):
        marks.add(".")
    return marks


def _ambiguities(name: str, spellings: Spellings, part: Part) -> list[str]:
    """Report numbers such as 1,234, when nothing shows what their mark means."""
    # 1.234 can mean 1234 only where decimals are commas, and there fields are not split by commas.
    ambiguous = spellings.two_way(",")
    if part.separator not in (None, ","):
        ambiguous |= spellings.two_way(".")
    if not ambiguous.any():
        return []
    return [
        f"The column {quote(name)} is ambiguous in {_where(name, ambiguous, part)}, where the mark "
        'could set off decimals or thousands. Set decimal to "." or ",".'
    ]


def _contradictions(name: str, spellings: Spellings, mark: str | None, part: Part) -> list[str]:
    """Report numbers with the other decimal mark, which the parser would later accept."""
    mark, other = (",", ".") if mark == "," else (".", ",")
    foreign = spellings.read(mark).unreadable & ~spellings.read(other).unreadable
    if not foreign.any():
        return []
    return [
        f'The column {quote(name)} is read with "{mark}" as its decimal mark, which does not fit '
        f"{_where(name, foreign, part)}. Use one mark throughout, or set decimal."
    ]


def _where(name: str, marked: np.ndarray, part: Part) -> str:
    example = quote(part.columns[name][marked].iloc[0])
    return f"{origin_of(part.row_numbers, {}).locate(marked)}, such as {example}"
