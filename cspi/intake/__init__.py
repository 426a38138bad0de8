"""From the user's columns, labels and spellings to the arrays of an experiment."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cspi.intake.columns import Columns
from cspi.intake.names import Header, did_you_mean

if TYPE_CHECKING:
    from cspi.intake.numbers import parse_numbers
    from cspi.intake.parsed import Parsed, parse
    from cspi.intake.text import parse_ids

__all__ = ["Columns", "Header", "Parsed", "did_you_mean", "parse", "parse_ids", "parse_numbers"]

# Loaded on first use, so that settings can be checked without waiting for pandas.
_HOMES = {"Parsed": "parsed", "parse": "parsed", "parse_ids": "text", "parse_numbers": "numbers"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(name)
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
