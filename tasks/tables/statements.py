"""Checking that a query is one statement, and of a kind that reads."""

import re
from collections.abc import Iterator

from cspi.errors import InputError
from cspi.text import quote

ONE_SELECT = "It must be one SELECT statement, and is read-only."

# A procedure may be the only way in to a warehouse. PostgreSQL and SQLite refuse to call one.
_READING = {"select", "with", "values", "table", "from", "pivot", "call", "exec", "execute"}

_STANDARD = r"""'[^']*'|"[^"]*\""""
_ESCAPED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_DOLLARS = r"(?P<tag>\$(?:[^\W\d]\w*)?\$).*?(?P=tag)"
_BRACKETS = r"`[^`]*`|\[[^\]]*\]"
# How each database quotes strings and names. Where that is not known, both ways are tried.
_QUOTING = {
    "postgresql": [rf"[eE]'(?:[^'\\]|\\.|'')*'|{_STANDARD}|{_DOLLARS}"],
    "sqlite": [f"{_STANDARD}|{_BRACKETS}"],
}
_ANY_QUOTING = [f"{strings}|{_DOLLARS}|{_BRACKETS}" for strings in (_STANDARD, _ESCAPED)]
_LINE_COMMENTS = {
    **dict.fromkeys(("mysql", "mariadb", "bigquery"), r"(?:--|#)[^\n]*"),
    "postgresql": r"--[^\n\r]*",
}
_NESTS_COMMENTS = ("postgresql", "mssql", "duckdb")
_COMMENT_MARK = re.compile(r"/\*|\*/")


def single_statement(query: str, dialect: str) -> str:
    """The query's one statement, without its semicolon. Raises InputError for anything else."""
    readings = [list(_tokens(query, q, dialect)) for q in _QUOTING.get(dialect, _ANY_QUOTING)]
    closed = [tokens for tokens in readings if not any(token[0] in ("'", '"') for token in tokens)]
    statements = max(map(_statements, closed or readings), key=len)
    if not statements:
        raise InputError(f"The query is empty. {ONE_SELECT}")
    if len(statements) > 1:
        second = query[statements[1][0].start() :]
        raise InputError(
            f"The query has {len(statements)} statements, and the second is {quote(second)}. "
            f"{ONE_SELECT} Use WITH for steps that lead up to it."
        )
    (tokens,) = statements
    verb = next((token[0] for token in tokens if token[0] != "("), "(")
    if verb.lower() not in _READING:
        raise InputError(f"The query starts with {quote(verb)}. {ONE_SELECT}")
    # Comments in front are kept, since they can carry hints and tags.
    start = 0 if readings[0][0][0] != ";" else tokens[0].start()
    return query[start : tokens[-1].end()]


def _statements(tokens: list[re.Match[str]]) -> list[list[re.Match[str]]]:
    statements: list[list[re.Match[str]]] = [[]]
    for token in tokens:
        if token[0] == ";":
            statements.append([])
        else:
            statements[-1].append(token)
    return [statement for statement in statements if statement]


def _tokens(query: str, quoting: str, dialect: str) -> Iterator[re.Match[str]]:
    """Each quoted text, word and other character, skipping comments."""
    comment = _LINE_COMMENTS.get(dialect, r"--[^\n]*")
    pattern = re.compile(rf"(?s)(?P<comment>{comment})|/\*|{quoting}|\w[\w$]*|[^\s\ufeff]")
    at = 0
    while token := pattern.search(query, at):
        at = token.end()
        if token[0] == "/*":
            at = _comment_end(query, at, nests=dialect in _NESTS_COMMENTS)
        elif not token["comment"]:
            yield token


def _comment_end(query: str, start: int, *, nests: bool) -> int:
    depth = 1
    for mark in (_COMMENT_MARK if nests else re.compile(r"\*/")).finditer(query, start):
        depth += 1 if mark[0] == "/*" else -1
        if not depth:
            return mark.end()
    raise InputError("The query has a comment that /* opens and no */ closes.")
