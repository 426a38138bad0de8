"""Working out from the top of a text file how its lines split into fields."""

import csv
import io
import re
from collections import Counter
from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice, pairwise, tee

import pandas as pd

from cspi.errors import InputError
from cspi.tasks.tables.content import Content
from cspi.tasks.tables.layout import TOP_ROWS, Layout, Row, find_header, is_blank, nearest, top_rows
from cspi.tasks.tables.request import Request
from cspi.tasks.tables.writing import unescape
from cspi.text import quote

HEAD_BYTES = 1 << 20

_Lines = dict[int, str]  # the top of a file as it is written, by line number
_SEPARATORS = "\t;,|"
_LONGEST_CELL = 1 << 27
_DATE_THEN_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d")
_NUMBER = re.compile(r"[-+]?[\d.,]+([eE][-+]?\d+)?|NA|NaN|TRUE|FALSE")


@dataclass(frozen=True)
class Dialect:
    """How lines are split. In aligned columns, a run of spaces is one separator."""

    separator: str
    aligned: bool = False

    def rows(self, content: Content) -> Generator[Row, None, None]:
        """Each record, with the line on which it starts."""
        skips_spaces = self.aligned or self.separator != " "
        split = partial(csv.reader, delimiter=self.separator, skipinitialspace=skips_spaces)
        with io.TextIOWrapper(content.open(), encoding="utf-8-sig", newline="") as file:
            # Padding at the end of a line must not stand in for a value that is left out.
            lines, again = tee((f"{line.rstrip()}\n" for line in file) if self.aligned else file)
            reader, number = split(lines), 1
            try:
                for cells in reader:
                    spanned = list(islice(again, reader.line_num + 1 - number))
                    if len(spanned) > 1:  # a stray quotation mark must not swallow the rows below
                        next(split(spanned, strict=True))
                    yield number, cells
                    number += len(spanned)
            except csv.Error:
                raise InputError(
                    f"Line {number} has a quotation mark that is not closed at the end of its "
                    "value. Close it, and write a mark inside a value twice."
                ) from None


@dataclass(frozen=True)
class Top:
    """The top of a file. With row names, the header has gained an empty name for them."""

    dialect: Dialect
    layout: Layout
    rows: list[Row]  # the first ones below the header, but for blank ones
    has_row_names: bool = False

    @property
    def sample(self) -> list[list[str]]:
        return [cells for _, cells in self.rows]

    @property
    def extra_fields(self) -> set[int]:
        """By how many fields the rows are wider than the header."""
        return {len(cells) - len(self.layout.header) for _, cells in self.rows}


def read_top(content: Content, request: Request, *, aligned: bool = False) -> Top:
    """Find the separator and the header.

    Spaces also occur inside names and values, so they are tried last: only when the usual
    separators give no header with the needed columns.
    """
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    head = content.head(HEAD_BYTES).decode("utf-8-sig", errors="ignore")
    lines = dict(enumerate(islice(io.StringIO(head, newline=None), top_rows(request)), 1))
    separator = request.source.separator or _separator(head)
    if separator == " ":
        return _with_row_names(_spaced(content, request, lines, aligned), lines, request)
    try:
        top = _top(content, Dialect(separator), request)
    except InputError as miss:
        share = _share_without(separator, lines)
        if request.source.separator or not share:
            raise
        try:
            top = _spaced(content, request, lines, aligned)
        except InputError as other:
            raise nearest([other, miss] if share > 0.5 else [miss, other]) from None
        if {len(cells) for cells in top.sample} == {1}:  # Only a name or a title had spaces.
            raise
    return _with_row_names(top, lines, request)


def _separator(head: str) -> str:
    """The one that Excel's first line declares, or else the one that splits lines most evenly."""
    if declared := re.match(r'"?sep=([\t -~])"?[\r\n]', head):
        return declared[1]

    def evenness(separator: str) -> tuple[int, int]:
        lines = io.StringIO(head, newline="")
        rows = islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), TOP_ROWS)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    best = max(_SEPARATORS, key=evenness)
    return best if best in head else ","


def _top(content: Content, dialect: Dialect, request: Request) -> Top:
    with closing(dialect.rows(content)) as rows:
        top = list(islice(rows, top_rows(request)))
    layout = find_header([(number, _unescaped(cells)) for number, cells in top], request)
    below = [row for row in top if row[0] > layout.row and not is_blank(row[1])]
    return Top(dialect, layout, below)


def _unescaped(cells: list[str]) -> list[str]:
    marked = any(cell.startswith("'") for cell in cells)
    return unescape(pd.Series(cells, dtype="str")).tolist() if marked else cells


def _spaced(content: Content, request: Request, lines: _Lines, aligned: bool) -> Top:
    """Split at each space if that gives even rows, and otherwise at each run of spaces.

    In the first reading, two spaces in a row enclose an empty cell.
    """
    runs = _top(content, Dialect(" ", aligned=True), request)
    try:
        single = _top(content, Dialect(" "), request)
    except InputError:
        return runs
    if aligned or not all(single.layout.header[1:]):
        return runs
    if single.extra_fields == {0}:
        return single
    if not _has_field_in_front(single):
        return runs
    if runs.extra_fields != {0} or _is_quoted(single, lines):
        return single
    if request.source.separator:
        return runs
    raise InputError(
        f"Line {runs.rows[0][0]} has two spaces in a row, which could be padding or an empty cell. "
        'If it is padding, set separator to "space". If not, write NA for a missing value.'
    )


def _share_without(separator: str, lines: _Lines) -> float:
    """The share of lines that do not have this separator outside quotation marks."""
    lacks = [
        separator not in re.sub('"[^"]*"', "", line) for line in lines.values() if line.strip()
    ]
    return sum(lacks) / max(len(lacks), 1)


def _has_field_in_front(top: Top) -> bool:
    """Whether each row has one field more than the header, and the first ones are all different."""
    names = {cells[0].strip() for cells in top.sample} - {""}
    ends_in_separator = is_blank([cells[-1] for cells in top.sample])
    return top.extra_fields == {1} and len(names) == len(top.rows) and not ends_in_separator


def _with_row_names(top: Top, lines: _Lines, request: Request) -> Top:
    """Shift the header past row names, which R and pandas write with no name above them.

    A separator inside a value also makes rows one field too wide, so more evidence is needed.
    """
    layout, separator = top.layout, top.dialect.separator
    in_margin = top.dialect.aligned and _starts_in_margin(top, lines)
    if in_margin and top.extra_fields == {0} and not request.source.separator:
        raise InputError(
            f"The first field of each row has no name above it, so a name on line {layout.row} "
            "seems to hold a space. Put quotes round that name, or save the table as CSV."
        )
    if not _has_field_in_front(top):
        return top
    too_wide = f"Each row has one field more than the header on line {layout.row}"
    pairs = (" ".join(pair) for cells in top.sample for pair in pairwise(cells))
    if separator == " " and any(map(_DATE_THEN_TIME.match, pairs)):
        raise InputError(
            f"{too_wide}, and a space between a date and a time. Put quotes round such values, or "
            "save the table as CSV."
        )
    stated = request.source.separator == " "
    if not (_is_quoted(top, lines) or in_margin or stated or _is_counted_by_r(top)):
        remedy = 'set separator to "space"' if separator == " " else "give that column a name"
        raise InputError(
            f"{too_wide}. If the first is a row name, as R writes it, {remedy}. If a value holds "
            f"{quote(separator)}, put quotes round it."
        )
    positions = {name: at + 1 for name, at in layout.positions.items()}
    shifted = Layout(layout.row, ["", *layout.header], positions)
    return replace(top, layout=shifted, has_row_names=True)


def _is_quoted(top: Top, lines: _Lines) -> bool:
    """Whether the header and every row start with a quotation mark, as R writes by default."""
    numbers = [top.layout.row, *(number for number, _ in top.rows)]
    return {lines[number][0] for number in numbers if number in lines} == {'"'}


def _starts_in_margin(top: Top, lines: _Lines) -> bool:
    """Whether the first field of every line ends to the left of the header's first name."""
    header = lines.get(top.layout.row, "")
    below = [lines[number] for number, _ in top.rows if number in lines]
    margin = len(header) - len(header.lstrip(" "))
    return bool(below) and all(re.match(r" *\S+ ", line[: margin + 1]) for line in below)


def _is_counted_by_r(top: Top) -> bool:
    """Whether the rows start with 1, 2, 3, and none of their values can hold the separator."""
    counted = all(cells[0] == str(number) for number, cells in enumerate(top.sample, 1))
    only_numbers = all(_NUMBER.fullmatch(cell) for cells in top.sample for cell in cells)
    separator = top.dialect.separator
    return counted and (separator == "\t" or (separator == " " and only_numbers))
