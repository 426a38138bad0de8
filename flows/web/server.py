"""The application behind `cspi serve`, and running it."""

import socket
from contextlib import suppress

import uvicorn
from fastapi import FastAPI, Request, Response
from fastapi.responses import JSONResponse
from starlette.requests import cookie_parser
from starlette.types import ASGIApp, Receive, Scope, Send

from cspi.errors import InputError
from cspi.flows.terminal import say
from cspi.flows.web import console, health, ofrep
from cspi.flows.web.access import Access, from_another_site, is_loopback
from cspi.flows.web.following import Follower
from cspi.tasks.runtime.environment import debugging, exit_on_sigterm

MOST_BYTES = 256 * 1024
MOST_CONNECTIONS = 1_000


def serve(access: Access, port: int) -> None:
    """Serve until Ctrl-C or SIGTERM. No request is answered before the journals have been read."""
    with (
        suppress(KeyboardInterrupt, SystemExit),
        exit_on_sigterm(),
        listen_at(access.host, port) as listener,
        Follower(_warn) as follower,
    ):
        host = f"[{access.host}]" if ":" in access.host else access.host
        url = f"http://{host}:{listener.getsockname()[1]}"
        server = http_server(application(access, follower))
        say(f"Console:  {url}\nPolicies: {url}/ofrep/v1/evaluate/flags/POLICY")
        if not is_loopback(access.host):
            _warn("Tokens travel in clear over HTTP. Put a proxy with TLS in front of this server.")
        server.run([listener])


def application(access: Access, follower: Follower) -> FastAPI:
    # FastAPI's own pages would load scripts from elsewhere.
    app = FastAPI(
        openapi_url=None,
        max_body_size=MOST_BYTES,
        telemetry={"tracing": False, "metrics": False, "logs": False},
    )
    meters = health.Meters(follower)
    ofrep.add_routes(app, follower, meters)
    health.add_routes(app, follower, meters)
    console.add_routes(app, access, follower)
    app.add_middleware(Door, access=access)
    return app


def http_server(app: FastAPI) -> uvicorn.Server:
    config = uvicorn.Config(
        app,
        ws="none",
        access_log=False,
        server_header=False,
        log_level="info" if debugging() else "error",
        limit_concurrency=MOST_CONNECTIONS,
        timeout_graceful_shutdown=10,
    )
    return uvicorn.Server(config)


class Door:
    """Every request passes here first, so no route can forget a check. It sets `request.user`."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> Response | None:
        headers = {
            name.decode(): value.decode(errors="replace") for name, value in scope["headers"]
        }
        if not self._access.answers_to(headers.get("host", ""), scope["server"][0]):
            return _refuse(400, "The server does not answer to this host name. See --allow-host.")
        if scope["method"] not in ("GET", "HEAD") and from_another_site(headers):
            return _refuse(403, "The request came from a page of another site. Nothing changed.")
        session = cookie_parser(headers.get("cookie", "")).get(console.COOKIE)
        try:
            scope["user"] = self._access.visitor(headers, session)
        except InputError:
            return _refuse(503, "The server cannot read its tokens. `cspi token list` says why.")
        signing_in = (scope["method"], scope["path"]) == ("POST", console.SIGN_IN)
        if scope["user"] or signing_in or not self._access.require_token:
            return None
        if "text/html" in headers.get("accept", ""):
            return console.sign_in_page(Request(scope), 401)
        return _refuse(401, "Send a valid token, as a bearer or in X-API-Key.")


def _refuse(status: int, why: str) -> Response:
    headers = {"WWW-Authenticate": "Bearer"} if status == 401 else None
    return JSONResponse({"errorCode": "GENERAL", "errorDetails": why}, status, headers)


def listen_at(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET
        )
    except OSError as error:
        raise InputError(
            f"The server cannot listen at {host}, port {port}: {error.strerror}. Choose another "
            "--host or --port."
        ) from None
    # Connections inherit this. Without it each answer waits 40 ms between its head and its body.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _warn(text: str) -> None:
    say(f"Warning: {text}", err=True)
