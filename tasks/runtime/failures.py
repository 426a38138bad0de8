"""The errors of servers and of the gate, and showing any error or URL without its password."""

import re

from cspi.errors import InputError

_CREDENTIALS = re.compile(r"(://[^:/\s]*:)\S*(?=@)")


def describe_failure(error: BaseException) -> str:
    """An error in words. cspi's own are already sentences; any other is named by its type."""
    text = without_passwords(str(error))
    if type(error).__module__.startswith("cspi."):
        return text
    return f"{type(error).__name__}: {text} (Set CSPI_DEBUG=1 to see the traceback.)"


def it_said(error: BaseException) -> str:
    """A library's own words, to end a message with. Ours are never cut short."""
    text = without_passwords(str(error))
    return text if isinstance(error, ServerError) else f"It said: {text[:300]}"


def without_passwords(text: str) -> str:
    """The text with the password of each URL in it hidden."""
    return _CREDENTIALS.sub(r"\1***", text)


def without_credentials(url: str) -> str:
    """The URL without its user, password and query, any of which may be a secret."""
    scheme, separator, rest = url.partition("://")
    # Split at the last "@" first: a password that was not escaped may hold "/", "?" or "#".
    address = rest.rpartition("@")[2]
    return scheme + separator + re.split("[?#]", address)[0].rstrip("/") if separator else url


def split_login(url: str) -> tuple[str, str]:
    """An HTTP URL without its login, and that login as user:password (empty if there is none)."""
    match = re.fullmatch("(https?://)([^/:]*:.*)@(.*)", url)
    return (match[1] + match[3], match[2]) if match else (url, "")


class RefusedError(InputError):
    """A request that was understood, and that the policy's rules or state do not allow."""

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        listed = "\n".join(f"  - {reason}" for reason in self.problems)
        return f"{len(self.problems)} reasons:\n{listed}"


class ServerError(RuntimeError):
    """A server that cannot be reached, did not start, or has stopped."""


class AccessError(ServerError):
    """A server that refuses this user. Trying again will not help."""


def may_pass(error: object) -> bool:
    """Whether the same work could succeed if it were tried again."""
    return not isinstance(error, InputError | AccessError)
