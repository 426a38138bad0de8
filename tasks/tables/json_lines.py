"""Reading JSON Lines, or one JSON array of objects."""

import io
import json
from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from cspi.data.columns import check_width
from cspi.errors import InputError
from cspi.tasks.tables.content import Content, as_utf8
from cspi.tasks.tables.request import Part, Request
from cspi.text import quote


class _Record(dict[str, Any]):
    """An object that remembers repeated keys, of which a dict would silently keep the last."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(pairs)
        self.repeated = [] if len(self) == len(pairs) else _repeated(pairs)


def read_json_lines(content: Content, request: Request) -> Part:
    request.source.require_fit("JSON", "encoding")
    content, notes = as_utf8(content, request.source.encoding)
    # A key may first appear on the last line, so the header takes a pass of its own.
    keys: dict[str, None] = {}
    repeated: set[str] = set()
    for _, record in _records(content, json.JSONDecoder(object_pairs_hook=_Record)):
        keys |= dict.fromkeys(record)
        repeated.update(record.repeated)
        check_width(len(keys))
    cells: dict[str, list[Any]] = {name: [] for name in request.positions([*keys, *repeated])}
    numbers = []
    for number, record in _records(content, json.JSONDecoder()):
        numbers.append(number)
        for name, column in cells.items():
            column.append(record.get(name))
    columns = {name: request.column(name, column) for name, column in cells.items()}
    return Part(columns, pd.Index(numbers, dtype=int), notes)


def _repeated(pairs: list[tuple[str, Any]]) -> list[str]:
    return [key for key, count in Counter(key for key, _ in pairs).items() if count > 1]


def _records(content: Content, decoder: json.JSONDecoder) -> Iterator[tuple[int, Any]]:
    for number, record in _values(content, decoder):
        if not isinstance(record, dict):
            raise InputError(f"Row {number} is {quote(record)}, but each must be a JSON object.")
        yield number, record


def _values(content: Content, decoder: json.JSONDecoder) -> Iterator[tuple[int, Any]]:
    is_array = content.head(4096).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"[")
    with io.TextIOWrapper(content.open(), encoding="utf-8-sig") as lines:
        if is_array:
            yield from enumerate(_decode(decoder, lines.read(), 1), 1)
            return
        for number, line in enumerate(lines, 1):
            if line.strip():
                yield number, _decode(decoder, line.rstrip(), number)


def _decode(decoder: json.JSONDecoder, text: str, first_line: int) -> Any:
    try:
        return decoder.decode(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"Line {first_line + error.lineno - 1} is not valid JSON: {error.msg} at character "
            f"{error.colno}, in {quote(text[max(error.pos - 30, 0) :])}. "
            "Each line must hold one whole object."
        ) from None
