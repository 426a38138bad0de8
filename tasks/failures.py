"""Telling a person what went wrong, without a traceback or a password."""

import re

_CREDENTIALS = re.compile(r"(://[^:/\s]*:)\S*(?=@)")


def describe_failure(error: BaseException) -> str:
    """cspi's own errors are already sentences. Any other is named, with a way to see more."""
    text = _CREDENTIALS.sub(r"\1***", str(error))
    if type(error).__module__.startswith("cspi."):
        return text
    return f"{type(error).__name__}: {text} (Set CSPI_DEBUG=1 to see the traceback.)"
