"""Who may reach the server, who a request comes from, and whether another site forged it."""

import hmac
import ipaddress
import re
import secrets
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cspi.errors import InputError
from cspi.flows.web.tokens import Holder, Tokens, digest
from cspi.text import quote, tidy

PROXY_TOKEN = "x-cspi-proxy-token"
SESSION_SECONDS = 8 * 60 * 60

_HOST = re.compile(r"(?:\[(?P<ipv6>[0-9a-f:.]+)\]|(?P<name>[\w.-]+))(?::[0-9]+)?")


@dataclass(frozen=True)
class Visitor:
    """Whom a request comes from.

    Attributes:
        form_key: What their forms must send back, since a browser adds a cookie or a proxy's login
            to a forged request too. None if the request itself held the token.
        session: The cookie, if they signed in here.
    """

    name: str
    roles: tuple[str, ...]
    form_key: str | None = None
    session: str | None = None

    def sent(self, form_key: str) -> bool:
        return self.form_key is None or hmac.compare_digest(digest(form_key), digest(self.form_key))


class Access:
    """One server's rules of entry. It refuses settings that would open the server to strangers."""

    def __init__(
        self,
        host: str,
        names: Sequence[str] = (),
        require_token: bool = False,
        user_header: str | None = None,
    ) -> None:
        self.host, self.require_token = host.strip("[]").lower(), require_token
        self._user_header = user_header and user_header.lower()
        self._tokens, self._secret = Tokens(), secrets.token_bytes(32)
        self._sessions: dict[str, tuple[str, float]] = {}
        if unusable := [name for name in names if not _host_name(name)]:
            raise InputError(f"--allow-host is {quote(unusable[0])}. Give a host's name alone.")
        self._names = {"localhost", "127.0.0.1", "::1", self.host, *map(_host_name, names)}
        outside = sorted(name for name in self._names if not is_loopback(name))
        if outside and not require_token:
            raise InputError(
                f"Other machines could reach the server at {quote(outside[0])}, so every route "
                "must need a token. Issue tokens with `cspi token add NAME --role ROLE`, and give "
                "--require-token."
            )
        roles = {role for holder in self._tokens.holders().values() for role in holder.roles}
        if require_token and not roles:
            raise InputError("No one has a token. Issue one: `cspi token add NAME --role ROLE`.")
        if user_header and "proxy" not in roles:
            raise InputError(
                f"Anyone can send {user_header}, so it counts only beside a proxy's token. Issue "
                "one with `cspi token add NAME --role proxy`, and have the proxy send it as "
                f"{PROXY_TOKEN.title()}."
            )

    def answers_to(self, host_header: str, own_address: str | None) -> bool:
        """A foreign name may be a site that has pointed its DNS here, to read us as its own."""
        name = _host_name(host_header)
        return bool(name) and (name in self._names or name == own_address)

    def visitor(self, headers: Mapping[str, str], session: str | None) -> Visitor | None:
        """Find who sent these headers, whose names are in lower case."""
        if self._user_header and (name := tidy(headers.get(self._user_header, ""))):
            proxy = self._holder(headers.get(PROXY_TOKEN))
            if proxy and "proxy" in proxy.roles:
                known = self._tokens.named(name) or Holder(name, ("viewer",))
                return Visitor(known.name, known.roles, self._form_key(known.name))
        scheme, _, bearer = headers.get("authorization", "").partition(" ")
        token = bearer if scheme.lower() == "bearer" else headers.get("x-api-key")
        if holder := self._holder(token):
            return None if "proxy" in holder.roles else Visitor(holder.name, holder.roles)
        sha256, ends = self._sessions.get(session or "", ("", 0.0))
        if session and time.time() < ends and (holder := self._tokens.holders().get(sha256)):
            return Visitor(holder.name, holder.roles, self._form_key(session), session)
        return None

    def sign_in(self, token: str) -> str | None:
        """The cookie of a new session, or None if the token is not a person's."""
        if (holder := self._holder(token)) is None or not may_view(holder.roles):
            return None
        now, session = time.time(), secrets.token_urlsafe(32)
        self._sessions = {key: held for key, held in self._sessions.items() if held[1] > now}
        self._sessions[session] = (holder.sha256, now + SESSION_SECONDS)
        return session

    def sign_out(self, visitor: Visitor) -> None:
        self._sessions.pop(visitor.session or "", None)

    def _holder(self, token: str | None) -> Holder | None:
        return self._tokens.holders().get(digest(token)) if token else None

    def _form_key(self, whose: str) -> str:
        return hmac.new(self._secret, whose.encode(), "sha256").hexdigest()


def may_view(roles: Sequence[str]) -> bool:
    return not {"viewer", "approver", "operator"}.isdisjoint(roles)


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def from_another_site(headers: Mapping[str, str]) -> bool:
    """Whether a browser says so. Another port of this host is another site too."""
    if site := headers.get("sec-fetch-site"):
        return site not in ("same-origin", "none")
    origin = headers.get("origin")
    return origin is not None and origin.partition("://")[2] != headers.get("host")


def _host_name(header: str) -> str:
    """Without the port, and empty if it is not a host at all."""
    found = _HOST.fullmatch(header.lower())
    return (found["ipv6"] or found["name"]) if found else ""
