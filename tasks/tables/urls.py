"""Keeping a database URL's password out of messages and records."""

import glob
import os
import re
from urllib.parse import unquote, unquote_plus

_URL = re.compile(r"[A-Za-z][\w+.:-]+:/")
_SECRET_KEY = r"[\w.-]*(?:pass|pwd|secret|token|key|credential|signature|odbc_connect)[\w.-]*"
_IN_QUERY = re.compile(rf"(?i)([?&;]{_SECRET_KEY}=)([^&]*)")
# Up to the last @, because people leave @, / and ? in passwords unescaped.
_IN_USER = re.compile(r"(?s)(:/+[^:/]*:)(.*)(?=@)")
# In user:password/name, with the @host forgotten, the password is in the place of the port.
_FOR_A_PORT = re.compile(r"(?s)^([^/]*://[^:/@\[]*:)(?!\d*(?:[/?,;]|$)|\$)([^@]*)$")
_SECRETS = (_IN_USER, _IN_QUERY, _FOR_A_PORT)
_LOGIN = re.compile(r"(?is)(?<!^[a-z]):.*@|(?:password|pwd)\s*=")
_VARIABLE = re.compile(r"\$\{\w+\}")  # ${NAME} only refers to a secret, so it is shown.
_MASK = "***"


def is_url(data: object) -> bool:
    """Whether the data looks like a URL. A mistyped one counts, since it may hold a password."""
    return _URL.match(str(data)) is not None


def redact(url: str) -> str:
    """The URL with *** for its password, whether in the user part or the query string.

    Where the URL is too malformed to show which part is the password, all of it is hidden.
    """
    if not is_url(url):
        return _MASK if _LOGIN.search(url) and not _names_a_file(url) else url
    for start, end in reversed(_secret_spans(url)):
        url = url[:start] + _MASK + url[end:]
    return url


def scrub(message: str, url: str) -> str:
    """A driver's message without any secret of the URL, whole, decoded or in pieces."""
    secrets = {match[2] for pattern in _SECRETS for match in pattern.finditer(url)}
    secrets |= {decode(secret) for secret in secrets for decode in (unquote, unquote_plus)}
    # A driver that splits the URL in the wrong place quotes part of the password as the host.
    secrets |= {piece for secret in secrets for piece in re.split("[@:/?;=]", secret)}
    for secret in sorted(filter(None, secrets), key=len, reverse=True):
        whole_word = rf"(?<!\w){re.escape(secret)}(?!\w)"
        message = re.sub(re.escape(secret) if len(secret) > 3 else whole_word, _MASK, message)
    return message


def _names_a_file(text: str) -> bool:
    path = os.path.expanduser(text)  # noqa: PTH111  (Path raises for text that is no path)
    return os.path.exists(path) or any(glob.iglob(path, recursive=True))  # noqa: PTH110, PTH207


def _secret_spans(url: str) -> list[tuple[int, int]]:
    matches = [match for pattern in _SECRETS for match in pattern.finditer(url)]
    found = sorted(match.span(2) for match in matches if not _VARIABLE.fullmatch(match[2]))
    merged: list[tuple[int, int]] = []
    for start, end in found:
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged
