"""The simulation study: every method in worlds whose truth is known."""

import os
import signal
from dataclasses import replace
from typing import Any

from prefect.task_runners import ProcessPoolTaskRunner, TaskRunner, ThreadPoolTaskRunner

from cspi.tasks.runtime.step import flow
from cspi.tasks.study import record, simulating
from cspi.tasks.study.settings import StudySettings


@flow(name="cspi-study")
def study(settings: StudySettings) -> record.Study:
    """Run the study. Its results do not depend on the task runner, which sets only the pace."""
    with record.open_study(settings) as so_far:
        worlds = simulating.build_worlds(settings)
        for world in worlds:
            so_far = replace(
                so_far, results=(*so_far.results, *simulating.simulate(settings, world))
            )
            record.save_results(so_far)
        record.log_study(so_far, record.draw_figures(so_far, worlds))
        return so_far


def local_runner(workers: int | None) -> TaskRunner[Any]:
    """Processes, one for each core unless told otherwise: threads would share one interpreter."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = workers or cores or 1
    if workers == 1:
        return ThreadPoolTaskRunner(1)
    return ProcessPoolTaskRunner(workers, initializer=_ignore_ctrl_c)


def _ignore_ctrl_c() -> None:
    """Ctrl-C is the flow's to handle. A worker that it reaches leaves the pool hanging."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
