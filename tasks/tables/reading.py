"""Reading the needed columns of any source."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import pandas as pd

from cspi.arrays import widened
from cspi.errors import InputError
from cspi.tasks.tables.arrow import read_arrow_stream, read_feather, read_parquet
from cspi.tasks.tables.content import Content, refusing_damage, unpack
from cspi.tasks.tables.decimals import require_one_mark, settle_decimals
from cspi.tasks.tables.delimited import read_delimited
from cspi.tasks.tables.digest import content_hash
from cspi.tasks.tables.excel import read_excel
from cspi.tasks.tables.folders import read_parquet_folder
from cspi.tasks.tables.json_lines import read_json_lines
from cspi.tasks.tables.labelled import read_sas, read_sas_transport, read_spss, read_stata
from cspi.tasks.tables.paths import matching_paths
from cspi.tasks.tables.request import Part, Pick, Request, stacked
from cspi.tasks.tables.source import Source
from cspi.tasks.tables.window import within_window
from cspi.text import Header, fold

_Reader = Callable[[Content, Request], Part]

_BY_FIRST_BYTES: dict[bytes, _Reader] = {
    rb"PAR1\x15": read_parquet,
    rb"ARROW1\0\0|FEA1\0": read_feather,
    rb"\xff\xff\xff\xff": read_arrow_stream,
    rb"PK\x03\x04|\xd0\xcf\x11\xe0": read_excel,
    rb"<stata_dta>": read_stata,
    rb"\$FL[23]@\(#\)": read_spss,
    rb"\0{12}\xc2\xea\x81\x60": read_sas,
    rb"HEADER RECORD\*{7}LIB": read_sas_transport,
    rb'\{"': read_json_lines,
}
_BY_SUFFIX: dict[str, _Reader] = {
    ".dta": read_stata,
    **dict.fromkeys((".sav", ".zsav"), read_spss),
    **dict.fromkeys((".parquet", ".pq"), read_parquet),
    **dict.fromkeys((".json", ".jsonl", ".ndjson"), read_json_lines),
}
_EXPORT_FROM_R = 'write.csv(rows, "rows.csv", row.names = FALSE)'
# Formats that are recognised only to say what to do. R writes each in XDR, binary or ASCII.
_REFUSED = {
    rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n(131840|197888)\r?\n": (
        "The file is in R's own format, which cspi does not read. Export it from R: "
        f'rows <- readRDS("FILE"); {_EXPORT_FROM_R}'
    ),
    rb"RD[XBA][23]\r?\n[XBA]\r?\n": (
        "The file is an R workspace, which cspi does not read. Export its data frame from R: "
        f'print(load("FILE")); rows <- NAME_PRINTED; {_EXPORT_FROM_R}'
    ),
    rb"\*\*COMPRESSED\*\* ": (
        "The file was written by SAS's PROC CPORT, which only SAS reads. Restore it with PROC "
        "CIMPORT, and give the .sas7bdat file."
    ),
    rb"SQLite format 3\0": (
        "The file is a SQLite database. Give it as sqlite:///PATH, with a query."
    ),
}


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that were read, and where each row is in its file.

    For several files, `row_numbers` holds (file, row number) pairs.
    """

    frame: pd.DataFrame
    row_numbers: pd.Index
    description: str
    notes: tuple[str, ...]
    padded_keys: Sequence[str] = ()

    @cached_property
    def sha256(self) -> str:
        return content_hash(self.frame, self.padded_keys)


def read_table(
    source: Source, pick: Pick, text: Sequence[str] = (), optional: Pick | None = None
) -> Table:
    """Read the columns that `pick` chooses from the header. Those in `text` never become floats.

    `pick` raises InputError for a header that lacks what it needs. That is how the header is told
    from title rows, and the sheet from other sheets, so it may be called more than once.
    `optional` chooses more columns, which are blank for any of several files that lack them.
    """
    request = Request(source, pick, text, optional)
    if source.query:
        from cspi.tasks.tables.database import read_query  # SQLAlchemy is slow to import

        part = settle_decimals(read_query(str(source.data), source.query, request), request)
    else:
        part = _read_files(matching_paths(str(source.data)), request)
    if not len(part.row_numbers):
        raise InputError(f"{source.description} has a header but no rows.")
    part = within_window(part, source)
    frame = pd.DataFrame(part.columns, copy=False)
    return Table(frame, part.row_numbers, source.description, (*part.notes,), part.padded_keys)


def _read_files(paths: list[Path], request: Request) -> Part:
    """Stack files. The first one settles which columns are needed, and how they are spelled."""
    if len(paths) == 1:
        return _read_file(paths[0], request)
    picked: set[str] = set()

    def pick_first(header: list[str]) -> Sequence[str]:
        picked.update(map(fold, names := request.pick(header)))
        return names

    first = _read_file(paths[0], replace(request, pick=pick_first))
    needed = [name for name in first.columns if fold(name) in picked]
    alike = replace(request, pick=lambda _: needed)
    parts = [first, *(_read_file(path, alike) for path in paths[1:])]
    require_one_mark(dict(zip(paths, parts, strict=True)), request)
    headers, names = [Header(part.columns) for part in parts], list(first.columns)
    for header in headers[1:]:
        known = Header(names)
        names += [name for name in header.names if name not in known]

    def take(name: str, part: Part, header: Header) -> pd.Series:
        if name not in header:
            return pd.Series([None] * len(part.row_numbers))
        return part.columns.pop(header.find(name, "needed"))

    columns = {
        name: _stack([take(name, *file) for file in zip(parts, headers, strict=True)])
        for name in names
    }
    root = os.path.commonpath([path.absolute() for path in paths])
    files = [path.absolute().relative_to(root).as_posix() for path in paths]
    notes = dict.fromkeys(note for part in parts for note in part.notes)
    row_numbers = stacked(files, [part.row_numbers for part in parts])
    return Part(columns, row_numbers, [f"Stacked {len(paths):,} files.", *notes])


def _stack(pieces: list[pd.Series]) -> pd.Series:
    pieces = [piece for piece in pieces if len(piece)] or pieces
    if len({piece.dtype for piece in pieces}) > 1:
        pieces = [pd.Series(widened(p)) if p.dtype == "float32" else p for p in pieces]
    if len({piece.dtype.kind for piece in pieces}) > 1:  # long ids must not pass through floats
        pieces = [piece.astype(object) for piece in pieces]
    return pd.concat(pieces, ignore_index=True)


def _read_file(path: Path, request: Request) -> Part:
    with refusing_damage(f"{path} cannot be read"):
        try:
            if path.is_dir():
                return settle_decimals(read_parquet_folder(path, request), request)
            content, suffix = unpack(path)
            return settle_decimals(_reader(content, suffix)(content, request), request)
        except InputError as error:
            raise InputError(*(f"{path.name}: {problem}" for problem in error.problems)) from None


def _reader(content: Content, suffix: str) -> _Reader:
    """Choose a reader by the file's first bytes, and only failing that by its suffix."""
    head = content.head(32)
    if not head:
        raise InputError("The file is empty.")
    for start, refusal in _REFUSED.items():
        if re.match(start, head):
            raise InputError(refusal)
    for start, reader in _BY_FIRST_BYTES.items():
        if re.match(start, head):
            return reader
    return _BY_SUFFIX.get(suffix, read_delimited)
