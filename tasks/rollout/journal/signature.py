"""Who changes a policy, and why."""

import getpass
import os
from dataclasses import dataclass
from typing import Any

from cspi.errors import InputError


def current_user() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # A container's user may have no name.
        return f"uid {os.getuid()}"


@dataclass(frozen=True)
class Signature:
    """Who acts, and why. Without a name it is the system's user."""

    by: str | None = None
    reason: str | None = None
    override: bool = False

    def __post_init__(self) -> None:
        for name in ("by", "reason"):
            object.__setattr__(self, name, (getattr(self, name) or "").strip() or None)
        if self.override and not (self.by and self.reason):
            raise InputError("An override needs a name and a reason. Give --by and --reason.")

    def fields(self, usual_reason: str | None = None) -> dict[str, Any]:
        if not (reason := self.reason or usual_reason):
            raise InputError("This is recorded with its reason. Give --reason.")
        return {"by": self.by or current_user(), "reason": reason}
