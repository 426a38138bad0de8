"""The default learner: LightGBM from a linear start, kept only where it clearly helps."""

from dataclasses import dataclass
from typing import Any

import lightgbm
import numpy as np

from cspi.arrays import Bools, Floats, Singles
from cspi.estimation.nuisance.base import Model, Training
from cspi.estimation.nuisance.linear import LinearModel, fit_linear

_LEAST_ROWS = 100
_LEAST_STOPPING_ROWS = 20
_PATIENCE = 5
# A tree must cut the held-out loss by this share to count as progress.
_LEAST_PROGRESS = 2e-4


@dataclass(frozen=True, eq=False)
class BoostedModel:
    start: LinearModel
    trees: lightgbm.Booster
    tree_count: int
    scale: float

    def predict(self, values: Singles) -> Floats:
        correction = self.trees.predict(
            values, num_iteration=self.tree_count, raw_score=True, num_threads=1
        )
        return self.start.respond(self.start.index(values) + self.scale * np.asarray(correction))

    def export(self) -> dict[str, Any]:
        return {
            "kind": "lightgbm",
            "start": self.start.export(),
            "scale": self.scale,
            "trees": self.trees.model_to_string(num_iteration=self.tree_count),
        }


def fit_boosted(training: Training, learning_rate: float = 0.15, most_trees: int = 300) -> Model:
    start = fit_linear(training)
    held = training.for_stopping
    if (~held).sum() < _LEAST_ROWS or held.sum() < _LEAST_STOPPING_ROWS:
        return start
    index = start.index(training.values)
    if training.is_propensity:
        scale, label, offset = 1.0, training.target, index
    else:
        # LightGBM keeps labels in single precision, so it is given residuals of unit size.
        scale = float(np.std(training.target - index)) or 1.0
        label, offset = (training.target - index) / scale, np.zeros(len(index))

    parameters = _parameters(training) | {"learning_rate": learning_rate}

    def rows(mask: Bools, reference: lightgbm.Dataset | None = None) -> lightgbm.Dataset:
        return lightgbm.Dataset(
            training.values[mask],
            label[mask],
            weight=None if training.weight is None else training.weight[mask],
            init_score=offset[mask],
            categorical_feature=list(training.encoding.levels),
            reference=reference,
            params=parameters,
        )

    growing = rows(~held)
    trees = lightgbm.Booster(parameters, growing).add_valid(rows(held, growing), "for_stopping")
    tree_count = _grow(trees, most_trees)
    trees.free_dataset()
    boosted = BoostedModel(start, trees, tree_count, scale)
    return boosted if tree_count and _clearly_better(boosted, start, training) else start


def _parameters(training: Training) -> dict[str, Any]:
    rows = len(training.target)
    return {
        "objective": "binary" if training.is_propensity else "l2",
        "num_leaves": int(np.clip(rows // 500, 6, 31)),
        "min_data_in_leaf": 20,
        "lambda_l2": 5.0,
        "max_bin": 63,
        "bin_construct_sample_cnt": 20_000,
        "feature_pre_filter": False,
        # One thread for each fit: on busy cores more are far slower. Fits run side by side.
        "num_threads": 1,
        "deterministic": True,
        "force_row_wise": True,
        "seed": training.seed,
        "verbosity": -1,
    }


def _grow(trees: lightgbm.Booster, most: int) -> int:
    """Add trees until the held-out loss stops falling, and return the best count."""
    best_loss, best_count = trees.eval_valid()[0][2], 0
    for count in range(1, most + 1):
        if trees.update() or count - best_count > _PATIENCE:
            break
        loss = trees.eval_valid()[0][2]
        if loss < best_loss * (1 - _LEAST_PROGRESS):
            best_loss, best_count = loss, count
    return best_count


def _clearly_better(boosted: Model, start: Model, training: Training) -> bool:
    """Whether the held-out saving exceeds its standard error, so that luck adds no noise."""
    held = training.for_stopping
    values, target = training.values[held], training.target[held]
    saving = (target - start.predict(values)) ** 2 - (target - boosted.predict(values)) ** 2
    if training.weight is not None:
        saving *= training.weight[held]
    return bool(saving.mean() > saving.std() / np.sqrt(len(saving)))
