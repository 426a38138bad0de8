"""Everyday commands, against the same commands of the last release."""

import sys
from collections.abc import Iterator
from compileall import compile_dir
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.commands import new_home
from benchmarks.measure import Figure, median_seconds, run
from tests.support.release import RELEASE, REPOSITORY, UPPER_LAYERS, unpack_release

# -P keeps the working folder, which may hold today's code, off the path.
CSPI = [sys.executable, "-P", "-c", "from cspi.flows.cli import main; main()"]
ROUNDS = {"--help": 21, "demo": 5, "runs": 7}


def against_release() -> Iterator[Figure]:
    with TemporaryDirectory() as folder, new_home() as (_, today), new_home() as (_, then):
        then["PYTHONPATH"] = str(unpack_release(Path(folder)))
        for source in (folder, *(REPOSITORY / name for name in ("cspi", *UPPER_LAYERS))):
            compile_dir(source, quiet=1)
        for command, rounds in ROUNDS.items():
            calls = [partial(run, [*CSPI, command], each) for each in (today, then)]
            ours, theirs = median_seconds(calls, rounds)
            detail = f"{ours:.2f} s against {theirs:.2f} s."
            yield Figure(f"cspi {command} over release {RELEASE}", ours / theirs, 1, detail)
