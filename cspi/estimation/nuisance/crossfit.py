"""One cross-fitter for every nuisance model."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from threadpoolctl import threadpool_limits

from cspi import threads
from cspi.arrays import Bools, Floats, Ints, Singles, stream
from cspi.design.split import Side
from cspi.estimation.nuisance.base import Constant, Learner, Model, Training
from cspi.estimation.nuisance.features import Encoding

LEAST_TRAINING_ROWS = 5
_PREDICTION_BLOCK_ROWS = 32_768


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
            fit.models[fold] = self._fit_one(fit.target, side, fold)
            fit.predictions[in_fold] = self.predict(fit.models[fold], side.rows[in_fold])
            on_fit()

        folds = np.flatnonzero(np.bincount(side.fold)).tolist()
        # Fits that run side by side must not each start BLAS threads of their own.
        together = len(side.rows) >= threads.ROWS_WORTH_THREADS
        with threadpool_limits(1, user_api="blas") if together else nullcontext():
            threads.side_by_side(fit_fold, product(fits, folds), len(side.rows))
        return fits

    def apply(self, side: Side, target: Target, models: Mapping[int, Model]) -> CrossFit:
        """Predict a side's rows with models that were fitted elsewhere, each without its fold."""
        predictions = np.empty(len(side.rows))
        for fold in np.unique(side.fold).tolist():
            in_fold = side.fold == fold
            predictions[in_fold] = self.predict(models[fold], side.rows[in_fold])
        return CrossFit(target, dict(models), predictions)

    def predict(self, model: Model, rows: Ints) -> Floats:
        blocks = range(0, len(rows), _PREDICTION_BLOCK_ROWS)
        predictions = [
            model.predict(self.values.take(rows[start : start + _PREDICTION_BLOCK_ROWS], axis=0))
            for start in blocks
        ]
        return np.concatenate([np.empty(0), *predictions])

    def _fit_one(self, target: Target, side: Side, fold: int) -> Model:
        chosen = learnable(side, fold, self.weight, target.among)
        if len(chosen) < LEAST_TRAINING_ROWS:
            # Too few rows of this arm: the mean of both arms is the safest guess.
            return self._mean(target, side.rows[learnable(side, fold, self.weight)])
        drawn, seed = draw_training(len(chosen), self.learner, self.seed, target.name, fold)
        rows = side.rows[chosen[drawn]]
        training = Training(
            values=self.values.take(rows, axis=0),
            encoding=self.encoding,
            target=target.values[rows].astype(float),
            weight=None if self.weight is None else self.weight[rows],
            for_stopping=side.for_stopping[chosen[drawn]],
            is_propensity=target.is_propensity,
            seed=seed,
        )
        return fit_model(self.learner, training)

    def _mean(self, target: Target, rows: Ints) -> Constant:
        if not len(rows):
            return Constant(0.5 if target.is_propensity else 0.0)
        weight = None if self.weight is None else self.weight[rows]
        return Constant(float(np.average(target.values[rows], weights=weight)))


def learnable(side: Side, fold: int, weight: Floats | None, among: Bools | None = None) -> Ints:
    """Positions in the side of the rows that a fold's model may learn from."""
    usable = side.fold != fold
    if weight is not None:
        usable &= weight[side.rows] > 0
    return np.flatnonzero(usable if among is None else usable & among[side.rows])


def draw_training(
    rows: int, learner: Learner, seed: int, target: str, fold: int
) -> tuple[Ints, int]:
    """Which of that many learnable rows a fit takes, in ascending order, and the fit's own seed."""
    rng = stream(seed, f"{target} in fold {fold}")
    if learner.enough_rows and rows > learner.enough_rows:
        drawn = np.sort(rng.choice(rows, learner.enough_rows, replace=False))
    else:
        drawn = np.arange(rows)
    return drawn, int(rng.integers(2**31))


def fit_model(learner: Learner, training: Training) -> Model:
    """The weights may be on any scale."""
    labels, weight = training.target, training.weight
    if labels.min() == labels.max():
        return Constant(float(labels[0]))
    return learner.fit(replace(training, weight=None if weight is None else weight / weight.mean()))
