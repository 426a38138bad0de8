"""What challengers, arms, strata and a learnt score cost, beside one score and two arms.

Each review runs in a process of its own, so that its peak memory is its own.
"""

import re
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np

import cspi
from benchmarks.data import COVARIATES, experiment_frame
from benchmarks.measure import GB, Figure, seconds

ROWS, ROUNDS = 1_000_000, 5
ROLES = {"score": "score", "treatment": "treated", "outcome": "outcome"}
# The most that each may take, as a multiple of the plain review's time.
KINDS = {"five scores": 1.5, "four arms": 2, "100,000 strata": 1.3, "a learnt score": None}


def kinds() -> Iterator[Figure]:
    for method in ("full-band", "cspi-mt"):
        # The kinds take turns, so a slow spell hits all of them.
        rounds = [
            [measure(kind, ROWS, method) for kind in ("plain", *KINDS)] for _ in range(ROUNDS)
        ]
        (plain_time, plain_peak), *others = np.median(rounds, axis=0)
        for (kind, target), (time, peak) in zip(KINDS.items(), others, strict=True):
            detail = f"{time:.1f} s against {plain_time:.1f} s; "
            detail += f"peak {peak / GB:.2f} GB against {plain_peak / GB:.2f} GB."
            yield Figure(f"{method}: {kind} over plain", time / plain_time, target, detail)


def tenfold() -> Iterator[Figure]:
    for kind in ("plain", *KINDS):
        (time, peak), (more_time, more_peak) = measure(kind, ROWS), measure(kind, 10 * ROWS)
        detail = f"{more_time:.1f} s against {time:.1f} s."
        yield Figure(f"{kind}: time of ten times the rows", more_time / time, 11, detail)
        detail = f"{more_peak / GB:.2f} GB against {peak / GB:.2f} GB."
        yield Figure(f"{kind}: memory of ten times the rows", more_peak / peak, 11, detail)


def counts() -> Iterator[Figure]:
    (time, peak), (row_time, row_peak) = (
        _in_own_process(_counted_review, expanded) for expanded in (False, True)
    )
    detail = f"{time:.1f} s against {row_time:.1f} s; "
    detail += f"peak {peak / GB:.2f} GB against {row_peak / GB:.2f} GB."
    yield Figure("10M units as 1,000 counted rows, over a row each", time / row_time, None, detail)


def measure(kind: str, rows: int, method: str = "full-band") -> tuple[float, int]:
    return _in_own_process(_review, kind, rows, method)


def _in_own_process(review: Callable[..., float], *arguments: object) -> tuple[float, int]:
    """The seconds that a review says it took, and its process's peak memory in bytes."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn"), initializer=_load) as process:
        return process.submit(review, *arguments).result(), process.submit(_peak).result()


def _load() -> None:
    import lightgbm  # noqa: F401  (so that loading it is not timed)


def _peak() -> int:
    """Read it as Linux keeps it: getrusage would give the parent's peak, if that was higher."""
    return int(re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())[1]) * 1024


def _counted_review(expanded: bool) -> float:
    """Reading the table is timed too, since that is where counted rows become units."""
    frame, each = experiment_frame(1_000)[list(ROLES.values())].round(), 10 * ROWS // 1_000
    if expanded:
        frame, settings = frame.loc[frame.index.repeat(each)], {"unit_id": "id"}
        frame = frame.assign(id=np.arange(len(frame)))
    else:
        frame, settings = frame.assign(units=each), {"count": "units"}
    read = partial(cspi.Experiment.from_frame, frame, **ROLES, **settings)
    return seconds(lambda: cspi.improve(read(), baseline="none", method="full-band"))


def _review(kind: str, rows: int, method: str) -> float:
    frame, rng = experiment_frame(rows), np.random.default_rng(1)
    settings: dict[str, Any] = dict(ROLES)
    if kind == "five scores":
        challengers = {f"score{at}": frame["score"] + frame[f"x{at}"] for at in range(4)}
        frame, settings["challengers"] = frame.assign(**challengers), list(challengers)
    elif kind == "four arms":
        # Half the controls join the treated, so that the four arms are of one size.
        arm = frame["treated"] * rng.integers(1, 4, rows)
        spare = (arm == 0) & (rng.random(rows) < 0.5)
        frame["treated"] = arm.mask(spare, rng.integers(1, 4, rows))
        settings |= {"treated": [1, 2, 3], "control": 0}
    elif kind == "100,000 strata":
        rank = frame.groupby("treated").cumcount()
        frame["site"], settings["strata"] = rank % (rows // 10), ["site"]
    experiment = cspi.Experiment.from_frame(frame, covariates=COVARIATES, **settings)
    asked = {"baseline": "none", "method": method, "learn_score": kind == "a learnt score"}
    return seconds(lambda: cspi.improve(experiment, **asked))
