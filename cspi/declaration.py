"""How a setting is declared: once, as a field of the dataclass that uses it.

Flags, config keys, MLflow params and the manual's tables are all made from these declarations.
"""

import json
from collections.abc import Callable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from datetime import date
from enum import Enum
from numbers import Integral, Real
from typing import Any

from cspi.errors import InputError


class Kind(Enum):
    """A setting's type: its wording for errors, and what a config file may give for it."""

    TEXT = ("text in quotes", (str,))
    NUMBER = ("a number", (Real,))
    WHOLE = ("a whole number", (Integral,))
    SWITCH = ("true or false", (bool,))
    LABEL = ("a label or a number", (str, Real, bool))
    NUMBER_OR_TEXT = ("a number, or text in quotes", (Real, str))
    LABELS = ("a label, a number or a list of them", (str, Real, bool, list, tuple))
    BY_ARM = ("a number, text in quotes, or a table of those by arm", (Real, str, Mapping))
    MOMENT = ("a date such as 2024-01-31", (str, date))
    LIST = ("a list in square brackets", (list, tuple))
    GUARDRAILS = ("a list of [[guardrails]] tables", (list, tuple))

    def accepts(self, value: object) -> bool:
        types: tuple[type, ...] = self.value[1]
        return isinstance(value, types) and (bool in types or not isinstance(value, bool))


@dataclass(frozen=True)
class Requirement:
    """What a value must be. `wording` follows "it must be"."""

    kind: Kind
    wording: str
    holds: Callable[[Any], bool]


def such_that(kind: Kind, wording: str, holds: Callable[[Any], bool] = bool) -> Requirement:
    return Requirement(kind, wording, lambda value: kind.accepts(value) and holds(value))


def whole(low: int, high: int) -> Requirement:
    wording = f"a whole number from {low:,} to {high:,}"
    return such_that(Kind.WHOLE, wording, lambda value: low <= value <= high)


def one_of(*names: str) -> Requirement:
    return such_that(Kind.TEXT, f"one of {', '.join(names)}", names.__contains__)


SWITCH = Requirement(Kind.SWITCH, "true or false", lambda value: value in (True, False))


@dataclass(frozen=True)
class Setting:
    """One setting's declaration.

    Attributes:
        placeholder: Stands for the value in a usage line.
        otherwise: What leaving the setting out means, where the default does not show it.
        singular: The name of one item, for a list that is given an item at a time.
        added: The first release lacked it. Unless it is used, it is stored as null, which keeps
            that release's looks the same looks.
        secret: The value is never shown.
    """

    type: Kind | Requirement
    placeholder: str
    help: str
    default: Any = MISSING
    otherwise: str = ""
    singular: str = ""
    added: bool = False
    secret: bool = False

    @property
    def kind(self) -> Kind:
        return self.type if isinstance(self.type, Kind) else self.type.kind

    @property
    def required(self) -> bool:
        return self.default is MISSING

    @property
    def default_text(self) -> str:
        if self.otherwise or self.required or self.default in (None, ()):
            return self.otherwise
        if isinstance(self.default, str):
            return self.default
        return json.dumps(self.default).removesuffix(".0")

    def problem(self, name: str, value: object) -> str | None:
        """Say what is wrong with a value, if it breaks the setting's requirement."""
        if isinstance(self.type, Kind) or value is self.default or self.type.holds(value):
            return None
        seen = "not usable" if self.secret else repr(value)
        return f"{name} is {seen}; it must be {self.type.wording}."


def setting(
    type: Kind | Requirement, placeholder: str, help: str, *, default: Any = MISSING, **more: Any
) -> Any:
    """Declare a dataclass field as a setting. `more` holds the other attributes of `Setting`."""
    declared = Setting(type, placeholder, help, default, **more)
    return field(default=default, repr=not declared.secret, metadata={Setting: declared})


def settings_of(owner: Any) -> dict[str, Setting]:
    """The settings that a dataclass declares, in order."""
    return {item.name: item.metadata[Setting] for item in fields(owner) if item.metadata}


def problems_with(owner: Any, **values: object) -> list[str]:
    """One message for each of these values that breaks its requirement in a dataclass."""
    declared = settings_of(owner)
    found = (declared[name].problem(name, values[name]) for name in values if name in declared)
    return list(filter(None, found))


def require_valid(settings: object) -> None:
    if problems := problems_with(settings, **vars(settings)):
        raise InputError(*problems)
