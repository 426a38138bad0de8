"""The errors of servers and of the gate, and telling any error without a traceback or password."""

import re

from cspi.errors import InputError

_CREDENTIALS = re.compile(r"(://[^:/\s]*:)\S*(?=@)")


def describe_failure(error: BaseException) -> str:
    """cspi's own errors are already sentences. Any other is named, with a way to see more."""
    text = _CREDENTIALS.sub(r"\1***", str(error))
    if type(error).__module__.startswith("cspi."):
        return text
    return f"{type(error).__name__}: {text} (Set CSPI_DEBUG=1 to see the traceback.)"


class RefusedError(InputError):
    """A request that was understood, and that the policy's rules or state do not allow."""

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        listed = "\n".join(f"  - {reason}" for reason in self.problems)
        return f"{len(self.problems)} reasons:\n{listed}"


class ServerError(RuntimeError):
    """A server that cannot be reached, did not start, or has stopped."""
