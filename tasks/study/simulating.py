"""The steps of a study. Batches of replicates go to the flow's task runner."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from cspi.arrays import Floats
from cspi.data.columns import Columns
from cspi.data.experiment import Experiment, experiment_of
from cspi.data.parsed import parse
from cspi.errors import InputError
from cspi.policy.cutoffs import read_cutoffs
from cspi.study.menus import MENU_WORLDS
from cspi.study.replicates import Cell, cells_of, run_replicates
from cspi.study.resampled import resampled_world
from cspi.study.summary import Result, summarise
from cspi.study.synthetic import SYNTHETIC
from cspi.study.world import AnyWorld, World
from cspi.tasks.runtime.progress import Ticker, log
from cspi.tasks.runtime.step import step
from cspi.tasks.study.settings import GUARD_SETTINGS, JOBS, StudySettings
from cspi.tasks.tables.reading import read_table
from cspi.tasks.tables.source import Source

BATCH = 50

_JOBS_COLUMNS = Columns(score="age", treatment="A_public", outcome="Y", weight="sw")
_JOBS_ROWS, _JOBS_SCALE = 25_000, 5.6


@step("build worlds")
def build_worlds(settings: StudySettings) -> list[AnyWorld]:
    """A world in which none of the methods can run is left out."""
    worlds = []
    for name in settings.world_names:
        world: AnyWorld = (
            _jobs_world(settings) if name == JOBS else MENU_WORLDS.get(name) or SYNTHETIC[name]
        )
        world = replace(world, options=replace(world.options, simulations=settings.simulations))
        if isinstance(world, World):
            cutoffs = tuple(sorted(set(read_cutoffs(settings.cutoffs) or world.cutoffs)))
            world = replace(world, cutoffs=cutoffs)
        if _cells(settings, world):
            worlds.append(world)
    if not worlds:
        raise InputError(
            "None of these methods runs in these worlds: hcpi-finite needs one of the paper's, "
            "hcpi-t one with one score and two arms, and oracle such a one in which a cutoff gains."
        )
    return worlds


@step("replicates")
def run_batch(
    world: AnyWorld, cells: Sequence[Cell], numbers: range, learner: str, seed: int
) -> Floats:
    # Workers fill the cores already, and one thread gives the same sums everywhere.
    with threadpool_limits(1):
        return run_replicates(world, cells, numbers, learner=learner, seed=seed)


def simulate(settings: StudySettings, world: AnyWorld) -> list[Result]:
    log.info("Simulating %s", world.name)
    cells, numbers = _cells(settings, world), range(settings.replicates)
    futures = [
        run_batch.submit(world, cells, numbers[at : at + BATCH], settings.learner, settings.seed)
        for at in numbers[::BATCH]
    ]
    batches, tick = [], Ticker("replicates")
    for future in futures:
        batches.append(future.result())
        tick(sum(map(len, batches)), settings.replicates)
    return summarise(world, cells, np.vstack(batches))


def _cells(settings: StudySettings, world: AnyWorld) -> list[Cell]:
    methods, gammas = list(dict.fromkeys(settings.methods)), sorted(set(settings.gammas))
    return cells_of(world, methods, GUARD_SETTINGS[settings.guard], gammas)


def _jobs_world(settings: StudySettings) -> World:
    log.info("Fitting the outcome models of JOBS")
    return resampled_world(
        JOBS,
        _read_jobs(Source(str(settings.jobs))),
        rows=_JOBS_ROWS,
        scale=_JOBS_SCALE,
        learner=settings.learner,
        seed=settings.seed,
    )


def _read_jobs(source: Source) -> Experiment:
    """The covariates are the columns after the outcome."""

    def pick(header: list[str]) -> list[str]:
        found = _JOBS_COLUMNS.resolve(header)
        return list(dict.fromkeys([*found.needed, *header[header.index(found.outcome) + 1 :]]))

    table = read_table(source, pick, _JOBS_COLUMNS.text)
    columns = replace(_JOBS_COLUMNS, covariates=["*"])
    return experiment_of(parse(table.frame, columns, table.row_numbers))
