"""Reading a workbook: the one sheet that has the needed columns."""

import io
from typing import Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from cspi.cells.labels import as_text
from cspi.errors import InputError
from cspi.tasks.tables.content import Content
from cspi.tasks.tables.layout import Layout, find_header, nearest, top_rows
from cspi.tasks.tables.request import Part, Request
from cspi.text import did_you_mean, fold, listing, quote


def read_excel(content: Content, request: Request) -> Part:
    request.source.require_fit("a workbook", "sheet", "header_row")
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(content.read())) as book:
            sheet, layout = _find_sheet(book, request)
            cells = _cells(book, sheet)
            notes = [f"Read the sheet {quote(sheet)}."] if len(book.sheet_names) > 1 else []
    except CalamineError as error:
        raise InputError(f"The file cannot be opened as a workbook: {error}.") from None
    body = {
        number: row
        for number, row in enumerate(cells[layout.row :], layout.row + 1)
        if any(str(cell).strip() for cell in row)
    }
    columns = {
        name: request.column(name, [None if row[at] == "" else row[at] for row in body.values()])
        for name, at in layout.positions.items()
    }
    return Part(columns, pd.Index(list(body), dtype=int), [*notes, *layout.notes])


def _find_sheet(book: CalamineWorkbook, request: Request) -> tuple[str, Layout]:
    found, misses = {}, []
    for sheet in _sheets(book, request.source.sheet):
        rows = _cells(book, sheet, top_rows(request))
        top = [as_text(pd.Series(row, dtype=object)).fillna("").tolist() for row in rows]
        if not top:
            continue
        try:
            found[sheet] = find_header(list(enumerate(top, 1)), request)
        except InputError as miss:
            misses.append(miss)
    if len(found) > 1:
        raise InputError(
            f"Several sheets have the needed columns: {listing([quote(name) for name in found])}. "
            "Choose one with the setting sheet."
        )
    if not found:
        raise nearest(misses) if misses else InputError("The sheet is empty.")
    return found.popitem()


def _sheets(book: CalamineWorkbook, wanted: str | None) -> list[str]:
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]
    if wanted is None:
        return [sheet.name for sheet in sheets if sheet.visible == SheetVisibleEnum.Visible]
    names = [sheet.name for sheet in sheets]
    if matches := [name for name in names if fold(name) == fold(wanted)]:
        return matches
    hint = did_you_mean(wanted, names) or f"The sheets are {listing([quote(n) for n in names])}."
    raise InputError(f"There is no sheet {quote(wanted)}. {hint}")


def _cells(book: CalamineWorkbook, name: str, rows: int | None = None) -> list[list[Any]]:
    """A sheet's cells, empty top rows included, so that row numbers match what a person sees."""
    return book.get_sheet_by_name(name).to_python(skip_empty_area=False, nrows=rows)
