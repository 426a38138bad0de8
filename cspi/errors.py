"""The error that bad input raises."""

from collections.abc import Callable
from typing import Any


class InputError(ValueError):
    """Data or settings that cannot be used. The message names the cause and the remedy."""

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        listed = "\n".join(f"  - {problem}" for problem in self.problems)
        return f"{len(self.problems)} problems:\n{listed}"


class Problems(list[str]):
    """Gathers what is wrong with some input, so that the user is told all of it at once."""

    def attempt(self, read: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """Call `read`. If it finds problems, keep them and return None."""
        try:
            return read(*arguments, **keywords)
        except InputError as error:
            self.extend(error.problems)
            return None

    def raise_any(self) -> None:
        if self:
            raise InputError(*dict.fromkeys(self))
