"""The error behind exit code 3."""

from cspi.errors import InputError


class RefusedError(InputError):
    """A request that was understood, and that the policy's rules or state do not allow."""

    def __str__(self) -> str:
        if len(self.problems) == 1:
            return self.problems[0]
        listed = "\n".join(f"  - {reason}" for reason in self.problems)
        return f"{len(self.problems)} reasons:\n{listed}"
