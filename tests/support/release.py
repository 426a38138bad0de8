"""Runs a program under the release that cspi stays compatible with, and compares the answers."""

import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pytest

from tests.support.servers import user_environment

RELEASE = "d39009b"
REPOSITORY = Path(__file__).parents[2]
UPPER_LAYERS = ("expectations", "flows", "tasks")
TOLERANCE = 1e-12
# Sentences may be reworded, and a new check may add one.
SENTENCES = frozenset({"advice", "error", "notes", "reason", "warnings"})
# A program may import these libraries before cspi has configured them.
OFFLINE = {
    "DO_NOT_TRACK": "true",
    "GX_ANALYTICS_ENABLED": "false",
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
}


def partitioned_decision(settings):
    """Today's partitioned review, in this process: the one private call of tests/release."""
    from cspi.tasks.config.checked import Config
    from cspi.tasks.review.reproduction import recompute

    return recompute(Config(settings))[1]


def unpack_release(folder):
    """Put the release in the folder as its wheel would, with its infra/ beside it."""
    git = ["git", "-C", REPOSITORY]
    try:
        subprocess.run([*git, "cat-file", "-e", RELEASE], check=True, capture_output=True)
    except (FileNotFoundError, subprocess.CalledProcessError):
        pytest.skip(f"git does not have the release {RELEASE}, as in a shallow clone or an sdist")
    archive = subprocess.check_output([*git, "archive", RELEASE, "cspi", "infra", *UPPER_LAYERS])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    for layer in UPPER_LAYERS:
        (folder / layer).rename(folder / "cspi" / layer)
    return folder


def run_program(function, *arguments, release=None, **variables):
    """What a function of tests/release/programs returns in a new process, through JSON.

    It runs today's code, or else the release in that folder. PYTHONPATH comes before the editable
    install, and child processes inherit it.
    """
    path = os.pathsep.join(map(str, filter(None, [release, REPOSITORY])))
    with tempfile.TemporaryDirectory() as scratch:
        answer = Path(scratch, "answer.json")
        call = [function.__module__, function.__name__, answer, *arguments]
        done = subprocess.run(
            [sys.executable, "-m", "tests.release.programs", *map(str, call)],
            env=user_environment(PYTHONPATH=path, PREFECT_HOME=scratch, **OFFLINE, **variables),
            cwd=scratch,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        result, sources = json.loads(answer.read_text())
    home = (release or REPOSITORY).resolve()
    assert "cspi" in sources
    assert {name: file for name, file in sources.items() if home not in Path(file).parents} == {}
    return result


def differences(released, now, loose=SENTENCES, at=""):
    """Where `now`, an object or its JSON, lacks or contradicts what the release gave as JSON.

    It may have more keys and attributes. Under a name in `loose`, only the type must be the same.
    """
    if isinstance(now, np.ndarray | np.generic):
        now = now.tolist()
    if isinstance(released, dict):
        return [line for key in released for line in _under(key, released, now, loose, at)]
    if isinstance(released, list) and isinstance(now, list | tuple):
        if len(released) != len(now):
            return [f"{at} had {len(released)} items, and has {len(now)}"]
        pairs = enumerate(zip(released, now, strict=True))
        return [line for i, pair in pairs for line in differences(*pair, loose, f"{at}[{i}]")]
    if _kind(released) is _kind(now) is float:
        same = math.isclose(released, now, rel_tol=TOLERANCE, abs_tol=TOLERANCE)
        same = same or (math.isnan(released) and math.isnan(now))
    else:
        same = _kind(released) is _kind(now) and released == now
    return [] if same else [f"{at} was {released!r}, and is {now!r}"]


def _under(key, released, now, loose, at):
    at = f"{at}.{key}"
    try:
        value = now[key] if isinstance(now, Mapping) else getattr(now, key)
    except (AttributeError, KeyError):
        return [f"{at} is gone"]
    if key in loose and _kind(value) is _kind(released[key]):
        return []
    return differences(released[key], value, loose, at)


def _kind(value):
    kinds = {bool: bool, int | float: float, str: str, list | tuple: list}
    return next((kind for types, kind in kinds.items() if isinstance(value, types)), type(value))
