"""Timing a call or a command."""

import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from statistics import median
from tempfile import TemporaryFile

import psutil

GB = 1e9


@dataclass(frozen=True)
class Figure:
    """A measured number, and the target that it is held to if it has one."""

    name: str
    value: float
    target: float | None
    detail: str
    higher_is_better: bool = False

    def __str__(self) -> str:
        measured = f"{self.name}: {self.value:.3g}"
        if self.target is None:
            return f"       {measured}. {self.detail}"
        met = self.value >= self.target if self.higher_is_better else self.value <= self.target
        goal = f"{'at least' if self.higher_is_better else 'at most'} {self.target:g}"
        return f"{'met   ' if met else 'MISSED'} {measured} ({goal}). {self.detail}"


def seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def median_seconds(calls: Sequence[Callable[[], object]], rounds: int) -> list[float]:
    """The calls take turns, after one round to warm up, so a slow spell hits all of them."""
    times = [[seconds(call) for call in calls] for _ in range(rounds + 1)]
    return [median(column) for column in zip(*times[1:], strict=True)]


def run(command: Sequence[object], environment: Mapping[str, str], exit_code: int = 0) -> None:
    result = subprocess.run(
        list(map(str, command)), env=environment, capture_output=True, text=True
    )
    if result.returncode != exit_code:
        raise RuntimeError(result.stderr)


def seconds_and_peak(
    command: Sequence[object], environment: Mapping[str, str]
) -> tuple[float, int]:
    """The peak is the resident memory of the command and all its children, in bytes."""
    start, peak = time.perf_counter(), 0
    with TemporaryFile("w+") as output:
        process = psutil.Popen(
            list(map(str, command)), env=environment, stdout=output, stderr=output
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            time.sleep(0.1)
        if process.returncode:
            output.seek(0)
            raise RuntimeError(output.read())
    return time.perf_counter() - start, peak
