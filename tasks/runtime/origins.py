"""Keeps other sites' pages, open in a user's browser, away from a server on loopback.

CORS is not enough. It only hides an answer from the page, and covers neither WebSockets nor a site
that points its own name at 127.0.0.1.
"""

from collections.abc import Awaitable, Callable, Collection, MutableMapping
from typing import Any
from urllib.parse import urlsplit

ORIGINS_VARIABLE = "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS"
_LOOPBACK_NAMES = ("127.0.0.1", "localhost", "::1")
_REFUSAL = f"This origin or host is not allowed. List it in {ORIGINS_VARIABLE}.".encode()

App = Callable[[MutableMapping[str, Any], Any, Any], Awaitable[None]]


def guarded(app: App, origins: Collection[str], has_login: bool) -> App:
    """An ASGI app that answers programs, its own pages and `origins`, and refuses the rest."""

    async def guard(scope: MutableMapping[str, Any], receive: Any, send: Any) -> None:
        headers = {name: value.decode("latin-1") for name, value in scope.get("headers", ())}
        host, origin = headers.get(b"host", ""), headers.get(b"origin")
        if scope["type"] == "lifespan" or _is_allowed(host, origin, origins, has_login):
            await app(scope, receive, send)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close"})
        else:
            plain = [(b"content-type", b"text/plain")]
            await send({"type": "http.response.start", "status": 403, "headers": plain})
            await send({"type": "http.response.body", "body": _REFUSAL})

    return guard


def _is_allowed(host: str, origin: str | None, origins: Collection[str], has_login: bool) -> bool:
    if "*" in origins:
        return True
    if origin is not None and origin not in origins and origin.partition("://")[2] != host:
        return False
    # A page that came by another name does not know the login, so a proxy may use any name.
    names = (*_LOOPBACK_NAMES, *filter(None, map(_host_name, origins)))
    return has_login or _host_name(f"//{host}") in names


def _host_name(url: str) -> str | None:
    try:
        return urlsplit(url).hostname
    except ValueError:
        return None
