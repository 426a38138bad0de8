"""Personal tokens. The home keeps only their hashes, so a copy of it signs no one in."""

import hashlib
import json
import secrets
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from datetime import UTC, datetime
from pathlib import Path

from cspi.errors import InputError
from cspi.tasks.runtime import home
from cspi.text import fold, quote, tidy

FORMAT = 1
ROLES = ("client", "viewer", "approver", "operator", "proxy")

_LONGEST_NAME = 100


@dataclass(frozen=True)
class Holder:
    """Someone who has a token. What they do is recorded under `name`."""

    name: str
    roles: tuple[str, ...]
    sha256: str = ""
    issued: str = ""


def digest(token: str) -> str:
    """A token has 256 random bits, so it needs neither a salt nor a slow hash."""
    return hashlib.sha256(token.strip().encode(errors="replace")).hexdigest()


class Tokens:
    """The home's tokens. A change to the file counts from the next look-up."""

    def __init__(self) -> None:
        self.path = home() / "tokens.json"
        self._last_read: tuple[object, dict[str, Holder]] = (None, {})

    def holders(self) -> dict[str, Holder]:
        """By the hash of the token."""
        try:
            stat = self.path.stat()
        except FileNotFoundError:
            return {}
        version = (stat.st_ino, stat.st_mtime_ns, stat.st_size)
        if version != self._last_read[0]:
            self._last_read = (version, self._read())
        return self._last_read[1]

    def named(self, name: str) -> Holder | None:
        return next((one for one in self.holders().values() if fold(one.name) == fold(name)), None)

    def add(self, name: str, roles: Iterable[str]) -> str:
        """Issue a token. It cannot be had again."""
        name, roles = tidy(name), tuple(sorted(set(roles), key=ROLES.index))
        if not (0 < len(name) <= _LONGEST_NAME and name.isprintable()):
            raise InputError(f"A name must have 1 to {_LONGEST_NAME} printable characters.")
        if "proxy" in roles and len(roles) > 1:
            raise InputError("A proxy only names other people, so its token has no other role.")
        token = f"cspi_{secrets.token_urlsafe(32)}"
        with self._editing() as holders:
            if taken := self.named(name):
                raise InputError(
                    f"{quote(taken.name)} has a token already. To replace it, run `cspi token "
                    "revoke` first."
                )
            holders.append(Holder(name, roles, digest(token), f"{datetime.now(UTC):%Y-%m-%d}"))
        return token

    def revoke(self, name: str) -> None:
        with self._editing() as holders:
            if (holder := self.named(name)) is None:
                raise InputError(f"{quote(name)} has no token. `cspi token list` shows who has.")
            holders.remove(holder)

    def _read(self) -> dict[str, Holder]:
        try:
            stored = json.loads(self.path.read_text(encoding="utf-8"))
            if stored["format"] <= FORMAT:
                entries = (entry | {"roles": tuple(entry["roles"])} for entry in stored["tokens"])
                return {entry["sha256"]: Holder(**entry) for entry in entries}
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(
                f"The tokens in {self.path} cannot be read ({error}). Restore the file, or delete "
                "it and issue them again."
            ) from None
        raise InputError(f"A newer cspi wrote the tokens in {self.path}. Upgrade this one.")

    @contextmanager
    def _editing(self) -> Iterator[list[Holder]]:
        """The file is replaced whole, and only its owner can read it."""
        from filelock import FileLock

        with FileLock(f"{self.path}.lock"):
            holders = list(self.holders().values())
            yield holders
            with tempfile.NamedTemporaryFile("w", dir=self.path.parent, delete=False) as draft:
                json.dump({"format": FORMAT, "tokens": list(map(asdict, holders))}, draft, indent=1)
            Path(draft.name).replace(self.path)
