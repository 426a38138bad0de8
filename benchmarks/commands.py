"""The command line, from the start of the process to its end."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.data import experiment_frame
from benchmarks.measure import GB, Figure, median_seconds, run, seconds_and_peak
from cspi.tasks.review.demo import write_demo
from cspi.tasks.runtime.discovery import running_servers

CSPI = Path(sys.executable).with_name("cspi")


def start_up() -> Iterator[Figure]:
    with new_home() as (_, environment):
        calls = {
            "cspi --help": partial(run, [CSPI, "--help"], environment),
            "a usage error": partial(run, [CSPI, "review", "--gamma", "5"], environment, 2),
        }
        for name, taken in zip(calls, median_seconds([*calls.values()], rounds=9), strict=True):
            yield Figure(f"seconds for {name}", taken, 0.5, "")


def small_review() -> Iterator[Figure]:
    with new_home() as (home, environment):
        review = [CSPI, "review", "--config", write_demo(home, rows=2_000)]
        empty = [sys.executable, "-m", "benchmarks.empty_flow"]

        def compare(place: str) -> Figure:
            calls = [partial(run, command, environment) for command in (review, empty)]
            ours, floor = median_seconds(calls, rounds=3)
            detail = f"{ours:.1f} s against {floor:.1f} s."
            return Figure(f"small review over an empty flow, {place}", ours / floor, 1.3, detail)

        yield compare("embedded")
        with servers_up(home, environment):
            yield compare("on servers")


def large_review() -> Iterator[Figure]:
    with new_home() as (home, environment):
        run([CSPI, "demo"], environment)  # Creating the stores is no part of either review.
        roles = ["--score", "score", "--treatment", "treated", "--outcome", "outcome"]
        command = [CSPI, "review", home / "rows.parquet", *roles, "--covariates", "x*"]
        taken = []
        for rows in (1_000_000, 10_000_000):
            size = _write_rows(home / "rows.parquet", rows)
            elapsed, peak = seconds_and_peak([*command, "--baseline", "none"], environment)
            taken.append(elapsed)
        detail = f"{taken[1]:.1f} s against {taken[0]:.1f} s."
        yield Figure("review of 10M rows over one of 1M", taken[1] / taken[0], 11, detail)
        detail = f"{peak / GB:.2f} GB against {size / GB:.2f} GB."
        yield Figure("peak memory over the size of the columns", peak / size, 3, detail)


def _write_rows(path: Path, rows: int) -> int:
    frame = experiment_frame(rows)
    frame.to_parquet(path)
    return int(frame.memory_usage(index=False).sum())


@contextmanager
def new_home() -> Iterator[tuple[Path, dict[str, str]]]:
    """The user's own servers and state are left alone."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PREFECT_", "MLFLOW_"))}
    with TemporaryDirectory() as folder:
        yield Path(folder), inherited | {"CSPI_HOME": folder}


@contextmanager
def servers_up(home: Path, environment: dict[str, str]) -> Iterator[None]:
    command = [str(CSPI), "up", "--prefect-port", "0", "--mlflow-port", "0"]
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
        try:
            while not running_servers(home):
                if process.poll() is not None:
                    raise RuntimeError("cspi up did not start")
                time.sleep(0.5)
            yield
        finally:
            process.terminate()
