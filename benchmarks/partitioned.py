"""A review on two small workers, of data that they cannot hold, against the review in memory.

    python -m benchmarks.partitioned [--rows N] [--memory MB]

One worker is killed while the models are being fitted. The review in memory needs about three
times the size of the data, and the files take as much room on disk until the script ends.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from distributed import Client, LocalCluster

from benchmarks.data import COVARIATES, experiment_frame

FILE_ROWS = 1_000_000
ROW_GROUP_ROWS = 125_000
QUESTION = ("--score", "score", "--treatment", "treated", "--outcome", "outcome")
MOST_STANDARD_ERRORS = 0.25


def write_data(folder: Path, rows: int) -> int:
    """Returns the bytes that the columns take in memory."""
    folder.mkdir()
    size = 0
    for number, start in enumerate(range(0, rows, FILE_ROWS)):
        frame = experiment_frame(min(FILE_ROWS, rows - start), seed=number)
        path = folder / f"part-{number:03}.parquet"
        frame.to_parquet(path, row_group_size=ROW_GROUP_ROWS, use_dictionary=False)
        size += int(frame.memory_usage(index=False).sum())
    return size


def start_review(folder: Path, *flags: str) -> "subprocess.Popen[str]":
    command = [str(Path(sys.executable).with_name("cspi")), "review", str(folder / "data")]
    command += [*QUESTION, "--covariates", ",".join(COVARIATES), "--baseline", "none", "--json"]
    environment = os.environ | {"CSPI_HOME": str(folder / "home")}
    return subprocess.Popen([*command, *flags], env=environment, stdout=subprocess.PIPE, text=True)


def result_of(review: "subprocess.Popen[str]") -> dict[str, Any]:
    output, _ = review.communicate()
    if review.returncode:
        sys.exit(f"The review ended with exit code {review.returncode}.")
    result: dict[str, Any] = json.loads(output)
    return result


def review_on_workers(folder: Path, memory: int) -> tuple[dict[str, Any], dict[str, Any]]:
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        memory_limit=memory,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        local_directory=str(folder),
    )
    with cluster, Client(cluster) as client:
        review = start_review(folder, "--scheduler", cluster.scheduler_address)
        pids, killed, peaks = set(), None, {"worker": 0, "driver": 0}
        while review.poll() is None:
            workers = [nanny.pid for nanny in cluster.workers.values() if nanny.pid]
            pids.update(workers)
            for role, running in (("worker", workers), ("driver", [review.pid])):
                peaks[role] = max(peaks[role], *map(resident, running), 0)
            if killed is None and is_fitting(client):
                os.kill(killed := workers[0], signal.SIGKILL)
            time.sleep(0.5)
    facts = {f"peak_{role}_mb": round(peak / 1e6) for role, peak in peaks.items()}
    return result_of(review), facts | {"killed": killed is not None, "worker_processes": len(pids)}


def resident(pid: int) -> int:
    try:
        return int(psutil.Process(pid).memory_info().rss)
    except psutil.NoSuchProcess:
        return 0


def is_fitting(client: Client) -> bool:
    return any(
        str(key).startswith("cspi_fit") for keys in client.has_what().values() for key in keys
    )


def largest_gap(found: dict[str, Any], expected: dict[str, Any]) -> float:
    """In standard errors. It is infinite if the two curves are not at the same cutoffs."""
    if [p["cutoff"] for p in found["curve"]] != [p["cutoff"] for p in expected["curve"]]:
        return np.inf
    pairs = zip(found["curve"], expected["curve"], strict=True)
    return max(float(abs(a["gain"] - b["gain"]) / b["se"]) for a, b in pairs if b["se"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=20_500_000)
    parser.add_argument("--memory", type=int, default=900, help="MB for each worker")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder, limit = Path(name), asked.memory * 1_000_000
        size = write_data(folder / "data", asked.rows)
        found, facts = review_on_workers(folder, limit)
        expected = result_of(start_review(folder))
    gap = largest_gap(found, expected)
    facts |= {
        "rows": asked.rows,
        "data_mb": round(size / 1e6),
        "data_over_workers_memory": round(size / (2 * limit), 2),
        "cutoffs": len(expected["curve"]),
        "largest_gap_in_standard_errors": gap,
        "same_decision": all(found[key] == expected[key] for key in ("decision", "cutoff")),
    }
    print(json.dumps(facts, indent=1))
    sys.exit(0 if facts["killed"] and gap <= MOST_STANDARD_ERRORS else 1)


if __name__ == "__main__":
    main()
