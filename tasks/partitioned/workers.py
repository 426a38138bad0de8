"""Where jobs run. Every job is a pure function, so one that is lost can simply be run again."""

import time
from collections.abc import Callable, Iterable, Sequence
from operator import getitem
from typing import Any, TypeVar

from cspi.data.facts import total
from cspi.errors import InputError

# A job's result, wherever it is held. Passed to another job, alone or in a list, it is the result.
Held = Any

# The way round each limit of a partitioned review. It follows "review it".
IN_ONE_PIECE = "in one piece, with --whole or without --scheduler"

_READ_DELAYS = (1.0, 3.0, 8.0)
_ADDED_AT_ONCE = 8

_R = TypeVar("_R")


def patiently(read: Callable[[], _R]) -> _R:
    """Retry a read where it failed, so that a passing fault costs no other job its work."""
    for delay in _READ_DELAYS:
        try:
            return read()
        except (InputError, MemoryError):
            raise
        except Exception:
            time.sleep(delay)
    return read()


class Workers:
    """This class runs each job at once, in this process. `connect` gives Dask's workers."""

    remote = False

    def submit(self, job: Callable[..., object], *arguments: object) -> Held:
        return job(*arguments)

    def gather(self, held: Sequence[Held], things: str = "jobs done") -> list[Any]:
        """Bring results to this process. `things` names them in the lines of progress."""
        return list(held)

    def run(self, job: Callable[..., _R], *arguments: object) -> _R:
        result: _R = self.gather([self.submit(job, *arguments)])[0]
        return result

    def submit_each(self, job: Callable[..., object], *columns: Iterable[object]) -> list[Held]:
        return [self.submit(job, *arguments) for arguments in zip(*columns, strict=True)]

    def run_each(self, things: str, job: Callable[..., _R], *columns: Iterable[object]) -> list[_R]:
        return self.gather(self.submit_each(job, *columns), things)

    def total(self, held: Sequence[Held], things: str) -> Any:
        """Add results up. Workers add the most of them, since they may be large."""
        starts = range(0, len(held), _ADDED_AT_ONCE)
        held = [self.submit(total, list(held[at : at + _ADDED_AT_ONCE])) for at in starts]
        return total(self.gather(held, things))

    def add_up(self, things: str, job: Callable[..., _R], *columns: Iterable[object]) -> _R:
        result: _R = self.total(self.submit_each(job, *columns), things)
        return result

    def unpack(self, held: Held, count: int) -> list[Held]:
        """The items of a held list, each free to move to another worker without the rest."""
        return self.submit_each(getitem, [held] * count, range(count))

    def regroup(self, held: Sequence[Held], count: int) -> list[list[Held]]:
        """From lists of `count` pieces: all the first pieces, all the second, and so on."""
        return [list(pieces) for pieces in zip(*(self.unpack(h, count) for h in held), strict=True)]
