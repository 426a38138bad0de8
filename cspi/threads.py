"""Independent work on large arrays, side by side. NumPy and LightGBM let other threads run."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

# With fewer, handing out the jobs can take longer than it saves.
ROWS_WORTH_THREADS = 20_000

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


def side_by_side(work: Callable[[_Job], _Result], jobs: Iterable[_Job], rows: int) -> list[_Result]:
    """Give what `map` would, with a thread for each core if a job goes over that many rows."""
    if rows < ROWS_WORTH_THREADS:
        return list(map(work, jobs))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ThreadPoolExecutor(cores) as pool:
        return list(pool.map(work, jobs))
