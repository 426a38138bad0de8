"""One cross-fitter for every nuisance model."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from cspi.arrays import Bools, Floats, Ints, Singles, stream
from cspi.nuisance.base import Constant, Learner, Model, Training
from cspi.nuisance.features import Encoding
from cspi.split import Side

_LEAST_TRAINING_ROWS = 5
_ROWS_WORTH_THREADS = 20_000
_PREDICTION_BLOCK_ROWS = 32_768

_Job = TypeVar("_Job")


@dataclass(frozen=True, eq=False)
class Target:
    """Something to predict for all rows. `among` marks the rows that it is learnt from."""

    name: str
    values: Floats
    among: Bools | None = None
    is_propensity: bool = False


@dataclass(frozen=True, eq=False)
class CrossFit:
    """A target's model for each fold, and each of a side's rows as its own fold's model sees it."""

    target: Target
    models: dict[int, Model]
    predictions: Floats


@dataclass(frozen=True, eq=False)
class CrossFitter:
    learner: Learner
    encoding: Encoding
    values: Singles
    weight: Floats | None
    seed: int

    def fit(
        self, side: Side, targets: Sequence[Target], on_fit: Callable[[], None]
    ) -> list[CrossFit]:
        """Nothing outside `side` is seen, and no row is predicted by a model that saw it."""
        fits = [CrossFit(target, {}, np.empty(len(side.rows))) for target in targets]

        def fit_fold(job: tuple[CrossFit, int]) -> None:
            fit, fold = job
            in_fold = side.fold == fold
            fit.models[fold] = self._fit_one(fit.target, side, ~in_fold, fold)
            fit.predictions[in_fold] = self.predict(fit.models[fold], side.rows[in_fold])
            on_fit()

        folds = np.flatnonzero(np.bincount(side.fold)).tolist()
        _run(fit_fold, [(fit, fold) for fit in fits for fold in folds], len(side.rows))
        return fits

    def predict(self, model: Model, rows: Ints) -> Floats:
        blocks = range(0, len(rows), _PREDICTION_BLOCK_ROWS)
        predictions = [
            model.predict(self.values.take(rows[start : start + _PREDICTION_BLOCK_ROWS], axis=0))
            for start in blocks
        ]
        return np.concatenate([np.empty(0), *predictions])

    def _fit_one(self, target: Target, side: Side, usable: Bools, fold: int) -> Model:
        if self.weight is not None:
            usable = usable & (self.weight[side.rows] > 0)
        chosen = np.flatnonzero(
            usable if target.among is None else usable & target.among[side.rows]
        )
        if len(chosen) < _LEAST_TRAINING_ROWS:
            # Too few rows of this arm: the mean of both arms is the safest guess.
            return self._mean(target, side.rows[usable])

        rng = stream(self.seed, f"{target.name} in fold {fold}")
        if self.learner.enough_rows and len(chosen) > self.learner.enough_rows:
            chosen = np.sort(rng.choice(chosen, self.learner.enough_rows, replace=False))
        rows = side.rows[chosen]
        labels = target.values[rows].astype(float)
        if labels.min() == labels.max():
            return Constant(float(labels[0]))
        training = Training(
            values=self.values.take(rows, axis=0),
            encoding=self.encoding,
            target=labels,
            weight=None if self.weight is None else self.weight[rows] / self.weight[rows].mean(),
            holdout=side.holdout[chosen],
            is_propensity=target.is_propensity,
            seed=int(rng.integers(2**31)),
        )
        return self.learner.fit(training)

    def _mean(self, target: Target, rows: Ints) -> Constant:
        if not len(rows):
            return Constant(0.5 if target.is_propensity else 0.0)
        weight = None if self.weight is None else self.weight[rows]
        return Constant(float(np.average(target.values[rows], weights=weight)))


def _run(work: Callable[[_Job], None], jobs: Sequence[_Job], rows: int) -> None:
    """Run large jobs side by side, one thread each."""
    if rows < _ROWS_WORTH_THREADS:
        for job in jobs:
            work(job)
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with threadpool_limits(1, user_api="blas"), ThreadPoolExecutor(cores) as pool:
        list(pool.map(work, jobs))
