"""Where a table is, and the options that settle how to read it."""

import io
from dataclasses import KW_ONLY, dataclass
from datetime import UTC, date, datetime, time
from functools import partial
from pathlib import Path

from cspi.declaration import Kind, setting
from cspi.errors import InputError
from cspi.tasks.tables.paths import matching_paths
from cspi.tasks.tables.urls import is_url, redact
from cspi.text import quote

_SEPARATOR_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_FOR_SOME_FORMATS = ("sheet", "encoding", "separator", "header_row")
_optional = partial(setting, default=None)
_detected = partial(_optional, otherwise="detected")


@dataclass(frozen=True, repr=False)
class Source:
    """A file, a pattern over files, a Parquet folder, or a database URL with a query.

    Options that are left out are detected. The window keeps `since <= time < until`.
    """

    data: str | Path = setting(
        Kind.TEXT, "DATA", "A file, a pattern, a Parquet folder or a database URL."
    )
    _: KW_ONLY
    query: str | None = _optional(Kind.TEXT, "SQL", "The query, when the data is a database URL.")
    sheet: str | None = _detected(Kind.TEXT, "NAME", "The sheet of a workbook.")
    encoding: str | None = _detected(Kind.TEXT, "NAME", "The encoding of a text file.")
    separator: str | None = _detected(Kind.TEXT, "CHAR|tab", "The separator of a text file.")
    decimal: str | None = _detected(Kind.TEXT, ".|,", "The decimal mark.")
    header_row: int | None = _detected(Kind.WHOLE, "N", "The row that holds the header.")
    time_column: str | None = _optional(Kind.TEXT, "COL", "The time of each row.")
    since: datetime | None = _optional(Kind.MOMENT, "DATE", "Keep rows from this time on.")
    until: datetime | None = _optional(Kind.MOMENT, "DATE", "Keep rows before this time.")

    def __post_init__(self) -> None:
        if self.separator in _SEPARATOR_NAMES:
            object.__setattr__(self, "separator", _SEPARATOR_NAMES[self.separator])
        for end in ("since", "until"):
            object.__setattr__(self, end, _moment(end, getattr(self, end)))
        if problems := [problem for broken, problem in self._rules() if broken]:
            raise InputError(*problems)

    @property
    def description(self) -> str:
        """Where the data is, with no password."""
        return redact(str(self.data))

    def require_files(self) -> None:
        """Refuse a mistyped path now, and not after servers have started."""
        if not self.query:
            matching_paths(str(self.data))

    def require_fit(self, kind: str, *applies: str) -> None:
        """Refuse settings that this kind of data has no use for: other data may have been meant."""
        if problems := [
            f"The setting {name} does not apply to {kind}. Leave it out."
            for name in _FOR_SOME_FORMATS
            if getattr(self, name) is not None and name not in applies
        ]:
            raise InputError(*problems)

    def __repr__(self) -> str:
        return f"Source({self.description!r})"

    def _rules(self) -> list[tuple[bool, str]]:
        separator, since, until = self.separator, self.since, self.until
        return [
            (
                not is_url(self.data) and self.description != str(self.data),
                "The data is neither a file nor a URL such as postgresql://user:password@host/name."
                " It is not shown here, because it seems to hold a password.",
            ),
            (
                is_url(self.data) and not self.query,
                f"{self.description} is a URL, so it must be a database and needs a query.",
            ),
            (
                bool(self.query) and not is_url(self.data),
                "A query needs a database URL as the data, such as sqlite:///experiment.db.",
            ),
            (
                separator is not None
                and (len(separator) != 1 or not separator.isascii() or separator in '"\r\n'),
                f'separator must be one plain character or "tab", not {quote(separator)}.',
            ),
            (
                self.decimal not in (None, ".", ","),
                f'decimal must be "." or ",", not {quote(self.decimal)}.',
            ),
            (
                self.encoding is not None and not _is_encoding(self.encoding),
                f"There is no encoding {quote(self.encoding)}. Try utf-8, cp1252 or shift_jis.",
            ),
            (
                self.header_row is not None and self.header_row < 1,
                f"header_row counts from 1, so it cannot be {self.header_row}.",
            ),
            (
                bool(since or until) and self.time_column is None,
                "since and until need a time_column.",
            ),
            (
                since is not None and until is not None and since >= until,
                f"since ({since}) must come before until ({until}).",
            ),
        ]


def _is_encoding(name: str) -> bool:
    try:
        io.TextIOWrapper(io.BytesIO(), encoding=name)
    except LookupError:
        return False
    return True


def _moment(name: str, given: date | str | None) -> datetime | None:
    """A moment with a zone: UTC unless it names another."""
    if given is None:
        return None
    if isinstance(given, str):
        try:
            given = datetime.fromisoformat(given)
        except ValueError:
            rule = "must be written year first, as 2024-01-31 or 2024-01-31T09:00+01:00"
            raise InputError(f"{name} {rule}, not {quote(given)}.") from None
    moment = given if isinstance(given, datetime) else datetime.combine(given, time())
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)
