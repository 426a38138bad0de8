"""The two ways from a config to estimates: the rows whole, or a partition at a time.

Either does its heavy work through `Workers`, which are this process or Dask's. A worker needs the
data and nothing else: no store, no server and no home folder.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol

from cspi import pipeline
from cspi.data.columns import Columns
from cspi.design.question import Problem
from cspi.design.split import Split
from cspi.estimation.nuisance.quality import Quality, out_of_fold_quality
from cspi.inference.evidence import Estimates
from cspi.tasks.config.checked import Config, anchored
from cspi.tasks.partitioned import estimation
from cspi.tasks.partitioned.connection import connect
from cspi.tasks.partitioned.dataset import Dataset, open_dataset
from cspi.tasks.partitioned.partitions import is_parquet
from cspi.tasks.partitioned.posing import Posed
from cspi.tasks.partitioned.validation import DataValidation, check_partitions
from cspi.tasks.partitioned.workers import Held, Workers
from cspi.tasks.record import artifacts
from cspi.tasks.review.in_memory import Loaded, check_rows, read_rows
from cspi.tasks.runtime.progress import Ticker


@dataclass(frozen=True)
class Fitted:
    """The estimates, the models' quality by side, and the record's files by name."""

    estimates: Estimates
    quality: Mapping[str, tuple[Quality, ...]]
    files: Mapping[str, bytes]


class Backend(Protocol):
    """Each step takes what the one before it gave. Only the backend knows what that is."""

    def load(self) -> Any: ...

    def validate(self, data: Any, /) -> tuple[DataValidation, Any]:
        """Check the rows. Bad data never raises: a finding says stop."""

    def split(self, valid: Any, /) -> Any:
        """Deal out sides and folds. It reads no outcome, so it may refuse at no cost."""

    def fit(self, valid: Any, split: Any, /) -> Fitted: ...


@contextmanager
def open_backend(config: Config, scheduler: str | None, whole: bool = False) -> Iterator[Backend]:
    """Share Parquet data between a scheduler's workers. Any other goes whole to one process."""
    with nullcontext(Workers()) if scheduler is None else connect(scheduler) as workers:
        shared = scheduler is not None and not whole and is_parquet(config.source)
        yield (Partitioned if shared else InMemory)(config, workers)


class InMemory:
    def __init__(self, config: Config, workers: Workers) -> None:
        self._config, self._workers = config, workers

    def load(self) -> tuple[Config, Held]:
        # A worker has a working folder and environment variables of its own.
        config = self._config
        data = anchored(str(config.source.data), Path.cwd()) if self._workers.remote else None
        sent = config.changed(data=data, suite=config.suite) if data else config
        loaded = self._workers.submit(read_rows, sent)
        return config.with_columns(self._workers.run(_columns, loaded)), loaded

    def validate(self, data: tuple[Config, Held]) -> tuple[DataValidation, Held]:
        checked, problem = self._workers.unpack(self._workers.submit(check_rows, data[1]), 2)
        return replace(self._workers.gather([checked])[0], config=data[0]), problem

    def split(self, problem: Held) -> Held:
        return self._workers.submit(pipeline.split_rows, problem)

    def fit(self, problem: Held, split: Held) -> Fitted:
        return self._workers.run(_fit, self._config.learner, problem, split)


class Partitioned:
    def __init__(self, config: Config, workers: Workers) -> None:
        self._config, self._workers = config, workers

    def load(self) -> Dataset:
        return open_dataset(self._workers, self._config)

    def validate(self, data: Dataset) -> tuple[DataValidation, Posed | None]:
        return check_partitions(self._workers, data)

    def split(self, posed: Posed) -> estimation.Dealt:
        return estimation.split_partitions(self._workers, posed)

    def fit(self, posed: Posed, dealt: estimation.Dealt) -> Fitted:
        estimates, quality, models = estimation.estimate(self._workers, posed, dealt)
        files = artifacts.model_files(models, dealt.seated.briefing.encoding)
        return Fitted(estimates, quality, files | {"split.json": dealt.description()})


def _fit(learner: object, problem: Problem, split: Split) -> Fitted:
    experiment = problem.experiment
    nuisances = pipeline.fit_nuisances(problem, split, learner, Ticker("models fitted"))
    fitted = {side: nuisance for side, nuisance in nuisances.items() if nuisance.fits}
    models = {side: {fit.target.name: fit.models for fit in fitted[side].fits} for side in fitted}
    files = artifacts.model_files(models, next((n.encoding for n in fitted.values()), None))
    return Fitted(
        pipeline.sum_sides(problem, nuisances, learner),
        {side: tuple(out_of_fold_quality(fitted[side], experiment.weight)) for side in fitted},
        files | {"split.parquet": artifacts.membership(experiment.origin, split)},
    )


def _columns(loaded: Loaded) -> Columns:
    return loaded.config.columns
