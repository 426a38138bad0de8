"""Parquet files that make up one table, and the columns that their folders' names give.

A review in memory and a partitioned one both open and read such files through this module.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.fs
import pyarrow.parquet

from cspi.arrays import widened
from cspi.errors import InputError
from cspi.tasks.tables.arrow import open_parquet, picked_columns
from cspi.tasks.tables.paths import require_plain_files
from cspi.tasks.tables.request import Part, Request, numbered, stacked
from cspi.text import quote

Keys = Mapping[str, str | None]  # what a file's folders say: day=2024-01-31 is one key

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_INTEGER = re.compile("-?[0-9]{1,30}")
# Marks a key of whole numbers, such as 007, that has to be text wherever it is an id or a label.
_PADDED = {b"cspi.padded": b"true"}


@dataclass(frozen=True, eq=False)
class Member:
    """One file of a table. `name` is its path inside the table's folder."""

    path: str
    name: str
    schema: pa.Schema
    footer: pyarrow.parquet.FileMetaData
    keys: Keys


@dataclass(frozen=True, eq=False)
class Files:
    """The files of a table, in the order in which their rows are stacked.

    Attributes:
        schema: Every column, with a type that holds its values in all the files.
        unreadable: Why a column has no such type. That is a fault only if it is needed.
    """

    members: list[Member]
    schema: pa.Schema
    unreadable: Mapping[str, str]
    is_folder: bool

    def require(self, names: Iterable[str]) -> None:
        """Raise InputError unless these columns can be read."""
        if problems := [self.unreadable[name] for name in names if name in self.unreadable]:
            raise InputError(*problems)


def read_parquet_folder(folder: Path, request: Request) -> Part:
    """Read a folder a column at a time, so that no second copy of it is held."""
    request.source.require_fit("Parquet")
    files = open_folder(folder)
    padded = padded_keys(files.schema, filter(request.keeps_text, files.schema.names))

    def read(name: str) -> pa.ChunkedArray:
        files.require([name])
        field, chunks = files.schema.field(name), []
        field = field.with_type(pa.string()) if name in padded else field
        for member in files.members:
            stored, rows = None, member.footer.num_rows
            if name in member.schema.names:
                with open_parquet(member.path, member.footer) as file:
                    stored = file.read([name], use_threads=False)[name]
            chunks += file_column(field, stored, member.keys, rows, member.name).chunks
        return pa.chunked_array(chunks, field.type)

    rows = [numbered(member.footer.num_rows) for member in files.members]
    columns = picked_columns(files.schema.names, request, read)
    names = [member.name for member in files.members]
    return Part(columns, stacked(names, rows), padded_keys=padded)


def open_folder(folder: Path) -> Files:
    """Read the footers of every file under a folder, but for hidden ones such as _SUCCESS."""
    root = folder.absolute()
    below = pyarrow.fs.FileSelector(str(root), recursive=True)
    found = pyarrow.fs.LocalFileSystem().get_file_info(below)
    paths = [Path(path) for path in sorted(entry.path for entry in found if entry.is_file)]
    paths = [path for path in paths if not _is_hidden(path.relative_to(root))]
    require_plain_files(str(folder), paths)
    if not paths:
        raise InputError("The folder holds no Parquet files.")
    return _open(paths, root, is_folder=True)


def open_files(paths: Sequence[Path], root: Path) -> Files:
    """Read the footers of files that were named one by one. Their folders give no columns."""
    return _open(paths, root, is_folder=False)


def padded_keys(schema: pa.Schema, ids: Iterable[str]) -> list[str]:
    """Those of the ids and labels that are keys such as 007, which must be read as text."""
    return [name for name in ids if name in schema.names and schema.field(name).metadata == _PADDED]


def file_column(
    field: pa.Field, stored: pa.ChunkedArray | None, keys: Keys, rows: int, file: str
) -> pa.ChunkedArray:
    """One file's rows of a column, in the table's type: as stored, or else as its folder says."""
    try:
        if stored is None:
            value = _key_as(keys.get(field.name), field.type)
            return _cast(pa.chunked_array([pa.repeat(value, rows)]), field.type)
        if field.name in keys:
            _require_agreement(field.name, stored, keys[field.name], file)
        return _cast(stored, field.type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError) as error:
        raise InputError(
            f"The column {quote(field.name)} of {file} does not fit {field.type}, its type in "
            f"other files: {error}. Write all the files with one type for it."
        ) from None


def group_sizes(footer: pyarrow.parquet.FileMetaData) -> list[int]:
    """The number of rows in each of a file's row groups."""
    return [footer.row_group(at).num_rows for at in range(footer.num_row_groups)]


def plain_type(kind: pa.DataType) -> pa.DataType:
    """The type of the values, whether or not they are dictionary-encoded."""
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_hidden(name: Path) -> bool:
    """Whether a file is not data, like _temporary/x. A folder _day=1 is a key, as in Spark."""
    folders = [part for part in name.parent.parts if part[0] == "." or "=" not in part]
    return any(part.startswith((".", "_")) for part in (*folders, name.name))


def _open(paths: Sequence[Path], root: Path, *, is_folder: bool) -> Files:
    members = [_member(path, path.relative_to(root), is_folder) for path in paths]
    keys: dict[str, set[str | None]] = defaultdict(set)
    stored: dict[str, dict[pa.DataType, str]] = defaultdict(dict)  # each type, and a file with it
    unreadable = {}
    for member in members:
        for name, text in member.keys.items():
            keys[name].add(text)
        for field in member.schema:
            stored[field.name].setdefault(field.type, member.name)
        for name, count in Counter(member.schema.names).items():
            if count > 1:
                unreadable[name] = (
                    f"{member.name} has {count} columns named {quote(name)}. Rename or remove the "
                    "duplicates."
                )
    fields = []
    # A covariate pattern takes columns in this order, so stored hashes depend on it.
    for name in dict.fromkeys([*members[0].schema.names, *keys, *stored]):
        if name not in stored:
            fields.append(_key_field(name, keys[name]))
            continue
        kind = _common_type(stored[name])
        if kind is None:
            examples = ", ".join(f"{kind} in {file}" for kind, file in stored[name].items())
            unreadable[name] = (
                f"The column {quote(name)} has types that do not go together: {examples}. "
                "Write all the files with one type for it."
            )
        fields.append(pa.field(name, pa.null() if kind is None else kind))
    return Files(members, pa.schema(fields), unreadable, is_folder)


def _member(path: Path, name: Path, has_keys: bool) -> Member:
    try:
        with open_parquet(path) as file:
            schema, footer = file.schema_arrow, file.metadata
    except pa.ArrowInvalid as error:
        raise InputError(
            f"{name} cannot be read as Parquet: {error} A folder must hold only Parquet; for "
            "other files, give a pattern such as *.csv."
        ) from None
    return Member(str(path), name.as_posix(), schema, footer, _keys(name) if has_keys else {})


def _keys(name: Path) -> Keys:
    keys: dict[str, str | None] = {}
    for folder in name.parent.parts:
        key, is_key, text = (unquote(part, errors="strict") for part in folder.partition("="))
        if is_key:
            keys.setdefault(key, None if text == _NO_VALUE else text)
    return keys


def _key_field(name: str, values: set[str | None]) -> pa.Field:
    """Type a key as 32-bit integers or else as text, which stored hashes depend on.

    The parser reads dates and other numbers from the text, where a role needs them.
    """
    texts = [text for text in values if text is not None]
    if not all(_INTEGER.fullmatch(text) and -(2**31) <= int(text) < 2**31 for text in texts):
        return pa.field(name, pa.string())
    padded = any(text != str(int(text)) for text in texts)
    return pa.field(name, pa.int32(), metadata=_PADDED if padded else None)


def _common_type(kinds: Iterable[pa.DataType]) -> pa.DataType | None:
    """The type that holds all of these, dictionary-encoded if it can be. None if there is none."""
    readings: list[Callable[[pa.DataType], pa.DataType]] = [lambda kind: kind, plain_type]
    for read in readings:
        with suppress(pa.ArrowTypeError, pa.ArrowInvalid, pa.ArrowNotImplementedError):
            schemas = [pa.schema([("", read(kind))]) for kind in kinds]
            return pa.unify_schemas(schemas, promote_options="permissive").field(0).type
    return None


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    if column.type == pa.float32() and kind == pa.float64():
        return pa.chunked_array([widened(column.to_numpy())])  # so that 0.7 stays 0.7
    return column if column.type == kind else column.cast(kind)


def _key_as(text: str | None, kind: pa.DataType) -> pa.Scalar:
    kind, value = plain_type(kind), pa.scalar(text, pa.string())
    if text is None:
        return pa.scalar(None, kind)
    if pa.types.is_timestamp(kind) and kind.tz:
        with suppress(pa.ArrowInvalid):  # A folder's name seldom gives the zone.
            return pc.assume_timezone(value.cast(pa.timestamp(kind.unit)), kind.tz)
    return value.cast(kind)


def _require_agreement(name: str, stored: pa.ChunkedArray, text: str | None, file: str) -> None:
    """Refuse a file that stores a key with another value than its folder's name gives."""
    expected = [text]
    with suppress(pa.ArrowInvalid, pa.ArrowNotImplementedError):
        expected.append(_key_as(text, stored.type).as_py())
    for value in stored.cast(plain_type(stored.type)).unique().to_pylist():
        is_missing = value in (None, "") or value != value
        if value not in expected and not (is_missing and text in (None, "", "nan", "NaN")):
            raise InputError(
                f"The column {quote(name)} is {quote(text or '')} by the folder of {file}, but "
                f"the file holds {quote('' if is_missing else value)}. Write the folder again, or "
                "give a pattern such as */*.parquet to go by the files alone."
            )
