"""CSV and its kin. Arrow reads a tidy file; any other is read line by line."""

import csv
import io
import re
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from itertools import islice, tee

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cspi.errors import InputError
from cspi.tasks.tables.content import Content, as_utf8
from cspi.tasks.tables.layout import TOP_ROWS, Layout, Row, find_header, is_blank
from cspi.tasks.tables.parquet import to_series
from cspi.tasks.tables.request import Part, Request, numbered
from cspi.tasks.tables.writing import unescape
from cspi.text import quote

_SEPARATORS = "\t;,|"
_HEAD = 1 << 20
_BATCH = 50_000
_LONGEST_CELL = 1 << 27
_BLANKS = ["", "NA", "NaN", "nan", "NULL", "null"]
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


def read_delimited(content: Content, request: Request) -> Part:
    request.source.require_fit("CSV", "encoding", "separator", "header_row")
    content, notes = as_utf8(content, request.source.encoding)
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    separator = request.source.separator or _separator(content)
    with closing(_rows(content, separator)) as rows:
        top = list(islice(rows, TOP_ROWS + (request.source.header_row or 0)))
    layout = find_header([(number, _unescaped(cells)) for number, cells in top], request)
    sample = [cells for number, cells in top if number > layout.row and not is_blank(cells)]
    file = _File(content, separator, layout, sample)
    table, row_numbers = file.read_tidy(request) or file.read_by_line()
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
    return Part(columns, row_numbers, [*notes, *layout.notes], separator)


@dataclass(frozen=True)
class _File:
    content: Content
    separator: str
    layout: Layout
    sample: list[list[str]]

    def read_tidy(self, request: Request) -> tuple[pa.Table, pd.Index] | None:
        """The fast way. None unless each line below the header proves to be one whole row."""
        header, positions = self.layout.header, self.layout.positions
        padded_quotes = f'{self.separator} "'.encode() in self.content.head(_HEAD)
        if padded_quotes or not positions or {len(row) for row in self.sample} != {len(header)}:
            return None
        numeric = {at for name, at in positions.items() if self._is_plain(name, request)}
        table = self._arrow(numeric)
        if table is None and numeric:
            table = self._arrow(set())
        if table is None or len(table) != _count_lines(self.content) - self.layout.row:
            return None
        return None if _has_blank_row(table) else (table, numbered(len(table), self.layout.row + 1))

    def read_by_line(self) -> tuple[pa.Table, pd.Index]:
        positions = self.layout.positions.values()
        rows, numbers = self._body(), [np.empty(0, dtype=np.intp)]
        chunks: list[list[pa.Array]] = [[] for _ in positions]
        while batch := list(islice(rows, _BATCH)):
            numbers.append(np.array([number for number, _ in batch]))
            for chunk, at in zip(chunks, positions, strict=True):
                chunk.append(pa.array([cells[at] for _, cells in batch], pa.string()))
        columns = [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
        return pa.table(columns, list(self.layout.positions)), pd.Index(np.concatenate(numbers))

    def _is_plain(self, name: str, request: Request) -> bool:
        """Whether the column starts with numbers that can be read in only one way."""
        cells = [row[self.layout.positions[name]] for row in self.sample]
        cells = [cell for cell in cells if cell not in _BLANKS]
        if request.keeps_text(name) or request.source.decimal == "," or not cells:
            return False
        proven = any("." in cell and not _MAYBE_GROUPED.fullmatch(cell) for cell in cells)
        whole = not any("." in cell for cell in cells)
        # Elsewhere a column of small whole numbers may go on to 1.234, meaning thousands.
        return all(map(_PLAIN.fullmatch, cells)) and (proven or (whole and self.separator == ","))

    def _arrow(self, numeric: set[int]) -> pa.Table | None:
        types = {
            str(at): pa.float64() if at in numeric else pa.string()
            for at in self.layout.positions.values()
        }
        names = [str(at) for at in range(len(self.layout.header))]
        with self.content.open() as stream, suppress(pa.ArrowInvalid):
            # Batch by batch: reading at once would hold the whole text in memory.
            return pyarrow.csv.open_csv(
                stream,
                pyarrow.csv.ReadOptions(skip_rows=self.layout.row, column_names=names),
                pyarrow.csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
                pyarrow.csv.ConvertOptions(
                    include_columns=list(types), column_types=types, null_values=_BLANKS
                ),
            ).read_all()
        return None

    def _body(self) -> Iterator[Row]:
        header = self.layout.header
        named = max(at + 1 for at, name in enumerate(header) if name.strip())
        # A separator may end every row and not the header, or the other way round.
        usual = Counter(map(len, self.sample)).most_common(1)[0][0] if self.sample else named
        for number, cells in _rows(self.content, self.separator):
            if number <= self.layout.row or is_blank(cells):
                continue
            fits = named <= len(cells) <= len(header)
            if not (fits or (len(cells) == usual > named and is_blank(cells[named:]))):
                raise InputError(
                    f"The header on line {self.layout.row} has {len(header)} fields, but line "
                    f"{number} has {len(cells)}: {quote(self.separator.join(cells))}. "
                    f"Remove the line if it is not data, put quotes round values that hold "
                    f"{quote(self.separator)}, or set separator or header_row."
                )
            yield number, cells + [""] * (len(header) - len(cells))


def _rows(content: Content, separator: str) -> Generator[Row, None, None]:
    """Each record, with the line on which it starts."""
    split = partial(csv.reader, delimiter=separator, skipinitialspace=True)
    with io.TextIOWrapper(content.open(), encoding="utf-8-sig", newline="") as file:
        lines, again = tee(file)
        reader, number = split(lines), 1
        try:
            for cells in reader:
                spanned = list(islice(again, reader.line_num + 1 - number))
                if len(spanned) > 1:  # a stray mark must not swallow the rows below it
                    next(split(spanned, strict=True))
                yield number, cells
                number += len(spanned)
        except csv.Error:
            raise InputError(
                f"Line {number} has a quotation mark that is not closed at the end of its value. "
                "Close it, and write a mark inside a value twice."
            ) from None


def _unescaped(cells: list[str]) -> list[str]:
    marked = any(cell.startswith("'") for cell in cells)
    return unescape(pd.Series(cells, dtype="str")).tolist() if marked else cells


def _separator(content: Content) -> str:
    """The one that Excel's first line declares, or else the one that splits lines most evenly."""
    head = content.head(_HEAD).decode("utf-8-sig", errors="ignore")
    if declared := re.match(r'"?sep=([\t -~])"?[\r\n]', head):
        return declared[1]

    def evenness(separator: str) -> tuple[int, int]:
        lines = io.StringIO(head, newline="")
        rows = islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), TOP_ROWS)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    best = max(_SEPARATORS, key=evenness)
    return best if best in head else ","


def _count_lines(content: Content) -> int:
    """Not counting empty lines at the end."""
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
