"""Reading CSV and other delimited text. Arrow reads a tidy file; any other goes line by line."""

import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cspi.cells.frames import to_series
from cspi.errors import InputError
from cspi.tasks.tables.content import Content, as_utf8
from cspi.tasks.tables.layout import Row, is_blank
from cspi.tasks.tables.request import Part, Request, numbered
from cspi.tasks.tables.separators import HEAD_BYTES, Dialect, Top, read_top
from cspi.tasks.tables.writing import unescape
from cspi.text import quote

_BATCH = 50_000
_BLANKS = ["", "NA", "NaN", "nan", "NULL", "null"]
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def read_delimited(content: Content, request: Request) -> Part:
    """Read the needed columns of a text file, as numbers where they can mean only one thing."""
    request.source.require_fit("CSV", "encoding", "separator", "header_row")
    content, notes = as_utf8(content, request.source.encoding)
    top = read_top(content, request)
    try:
        table, row_numbers = _File(content, top).read(request)
    except InputError:
        if top.dialect != Dialect(" "):
            raise
        top = read_top(content, request, aligned=True)  # Runs of spaces may begin further down.
        table, row_numbers = _File(content, top).read(request)
    layout, separator = top.layout, top.dialect.separator
    columns = {}
    for name in layout.positions:
        column = table.column(0)
        if request.keeps_text(name):
            column = _integers_if_lossless(column)
        elif request.source.decimal != ",":
            column = _numbers_if_plain(column)
        values = to_series(column)
        columns[name] = unescape(values) if values.dtype == "str" else values
        table = table.remove_column(0)
        pa.default_memory_pool().release_unused()
    if separator != ",":
        notes.append(f"The separator is {quote(separator)}.")
    if top.has_row_names:
        notes.append("The first field of each row is a row name, and is skipped.")
    return Part(columns, row_numbers, [*notes, *layout.notes], separator)


@dataclass(frozen=True)
class _File:
    content: Content
    top: Top

    def read(self, request: Request) -> tuple[pa.Table, pd.Index]:
        """The needed columns, and the line on which each row starts."""
        return self._read_tidy(request) or self._read_by_line()

    def _read_tidy(self, request: Request) -> tuple[pa.Table, pd.Index] | None:
        """Read with Arrow, which is fast. None unless each line below the header is one row."""
        header, positions = self.top.layout.header, self.top.layout.positions
        padded_quotes = f'{self.top.dialect.separator} "'.encode() in self.content.head(HEAD_BYTES)
        even = {len(row) for row in self.top.sample} == {len(header)}
        if self.top.dialect.aligned or padded_quotes or not positions or not even:
            return None
        numeric = {at for name, at in positions.items() if self._is_plain(name, request)}
        table = self._arrow(numeric)
        if table is None and numeric:
            table = self._arrow(set())
        if table is None or len(table) != _count_lines(self.content) - self.top.layout.row:
            return None
        if _has_blank_row(table):
            return None
        return table, numbered(len(table), self.top.layout.row + 1)

    def _read_by_line(self) -> tuple[pa.Table, pd.Index]:
        positions = self.top.layout.positions.values()
        rows, numbers = self._body(), [np.empty(0, dtype=np.intp)]
        chunks: list[list[pa.Array]] = [[] for _ in positions]
        while batch := list(islice(rows, _BATCH)):
            numbers.append(np.array([number for number, _ in batch]))
            for chunk, at in zip(chunks, positions, strict=True):
                chunk.append(pa.array([cells[at] for _, cells in batch], pa.string()))
        columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
        return pa.table(columns, list(self.top.layout.positions)), pd.Index(np.concatenate(numbers))

    def _is_plain(self, name: str, request: Request) -> bool:
        """Whether the column starts with numbers that can be read in only one way."""
        cells = [row[self.top.layout.positions[name]] for row in self.top.sample]
        cells = [cell for cell in cells if cell not in _BLANKS]
        if request.keeps_text(name) or request.source.decimal == "," or not cells:
            return False
        proven = any("." in cell and not _MAYBE_GROUPED.fullmatch(cell) for cell in cells)
        whole = not any("." in cell for cell in cells)
        # Unless commas separate the fields, whole numbers may be followed by 1.234, meaning 1234.
        return all(map(_PLAIN.fullmatch, cells)) and (
            proven or (whole and self.top.dialect.separator == ",")
        )

    def _arrow(self, numeric: set[int]) -> pa.Table | None:
        types = {
            str(at): pa.float64() if at in numeric else pa.string()
            for at in self.top.layout.positions.values()
        }
        names = [str(at) for at in range(len(self.top.layout.header))]
        with self.content.open() as stream, suppress(pa.ArrowInvalid):
            # Batch by batch: reading at once would hold the whole text in memory.
            return pyarrow.csv.open_csv(
                stream,
                pyarrow.csv.ReadOptions(skip_rows=self.top.layout.row, column_names=names),
                pyarrow.csv.ParseOptions(
                    delimiter=self.top.dialect.separator, newlines_in_values=True
                ),
                pyarrow.csv.ConvertOptions(
                    include_columns=list(types), column_types=types, null_values=_BLANKS
                ),
            ).read_all()
        return None

    def _body(self) -> Iterator[Row]:
        """The rows below the header, each checked against its width."""
        layout, sample, separator = self.top.layout, self.top.sample, self.top.dialect.separator
        header = layout.header
        named = max(at + 1 for at, name in enumerate(header) if name.strip())
        # A separator may end every row and not the header, or the other way round.
        usual = Counter(map(len, sample)).most_common(1)[0][0] if sample else named
        for number, cells in self.top.dialect.rows(self.content):
            if number <= layout.row or is_blank(cells):
                continue
            fits = named <= len(cells) <= len(header)
            if not (fits or (len(cells) == usual > named and is_blank(cells[named:]))):
                blanks = " write NA for a missing value," if separator == " " else ""
                counting = ", counting the row name" if self.top.has_row_names else ""
                raise InputError(
                    f"The header on line {layout.row} has {len(header)} fields{counting}, but line "
                    f"{number} has {len(cells)}: {quote(separator.join(cells))}. "
                    f"Remove the line if it is not data,{blanks} put quotes round values that "
                    f"hold {quote(separator)}, or set separator or header_row."
                )
            yield number, cells + [""] * (len(header) - len(cells))


def _count_lines(content: Content) -> int:
    """Count the lines, but for empty ones at the end."""
    ends = trailing = 0
    for block in content.blocks():
        ends += block.count(b"\n")
        text = block.rstrip(b"\r\n")
        trailing = block.count(b"\n", len(text)) + (0 if text else trailing)
    return ends - trailing + 1


def _integers_if_lossless(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Integers if each prints as the very text it was read from. Otherwise unchanged."""
    lossless = pc.all(pc.match_substring_regex(text, "^(0|[1-9][0-9]{0,17})$")).as_py()
    return text.cast(pa.int64()) if lossless else text


def _numbers_if_plain(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Floats if every cell is a number that can be read in only one way. Otherwise unchanged."""
    if column.type != pa.string():
        return column
    text = pc.utf8_trim_whitespace(column)
    try:
        numbers = pc.if_else(pc.is_in(text, pa.array(_BLANKS)), None, text).cast(pa.float64())
    except pa.ArrowInvalid:
        return column
    dotted = text.filter(pc.match_substring(text, "."))
    grouped = pc.match_substring_regex(dotted, f"^{_MAYBE_GROUPED.pattern}$")
    return column if pc.all(grouped).as_py() else numbers


def _has_blank_row(table: pa.Table) -> bool:
    blank = pa.scalar(True)
    for column in table.columns:
        is_text = column.type == pa.string()
        empty = pc.equal(pc.utf8_trim_whitespace(column), "") if is_text else column.is_null()
        blank = pc.and_(blank, empty)
        if not pc.any(blank).as_py():
            return False
    return True
