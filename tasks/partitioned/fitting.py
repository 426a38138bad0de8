"""Cross-fitting across partitions, with the very draws that a review in memory makes.

Training rows depend only on the seed and on each row's place among those that a model may learn
from. So counts are enough to tell each partition which of its rows a model needs.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cspi.arrays import Ints
from cspi.data.facts import total
from cspi.design.split import SideName
from cspi.errors import InputError
from cspi.estimation.nuisance.base import Learner, Model, Training
from cspi.estimation.nuisance.crossfit import (
    LEAST_TRAINING_ROWS,
    Target,
    draw_training,
    fit_model,
    learnable,
)
from cspi.estimation.nuisance.features import Encoding
from cspi.estimation.nuisance.fitting import Models, find_learner, is_propensity, target_of
from cspi.tasks.partitioned.briefing import Seated, SeatedPart
from cspi.tasks.partitioned.workers import IN_ONE_PIECE, Workers

# For an estimator of the user's own, which in memory would be given every row.
_MOST_TRAINING_ROWS = 200_000

Fit = tuple[SideName, str, int]  # a side, a target and a fold
# Gives a part's targets on each side.
Targets = Callable[[SeatedPart], Mapping[SideName, Sequence[Target]]]
# For each fit, how many rows of each partition it may learn from.
Fits = dict[Fit, list[int]]


@dataclass(frozen=True, eq=False)
class Counts:
    """A partition's rows on each side, by fold, and how many of them each fit may learn from."""

    rows: Mapping[SideName, Ints]
    learnable: Mapping[Fit, int]


def bounded_learner(learner: object) -> Learner:
    found = find_learner(learner)
    return replace(found, enough_rows=found.enough_rows or _MOST_TRAINING_ROWS)


def nuisance_targets(part: SeatedPart) -> dict[SideName, list[Target]]:
    return {
        side: [target_of(part.problem, name) for name in names]
        for side, names in part.briefing.targets.items()
    }


def count_rows(workers: Workers, seated: Seated, targets: Targets) -> list[Counts]:
    held = seated.submit_each(workers, partial(_count_rows, targets))
    return workers.gather(held, "partitions counted")


def fits_needed(counts: Sequence[Counts], sides: Sequence[SideName]) -> Fits:
    """List the fits on these sides, and refuse one that has too few rows."""
    rows = total([count.rows for count in counts])
    fits = {
        fit: [count.learnable[fit] for count in counts]
        for fit in counts[0].learnable
        if fit[0] in sides and rows[fit[0]][fit[2]]
    }
    for (side, target, _), available in fits.items():
        if sum(available) < LEAST_TRAINING_ROWS:
            raise InputError(
                f"The model of {target} has only {sum(available)} rows to learn from on the side "
                f"{side!r}, too few for a partitioned review. Use the method full-band, or review "
                f"it {IN_ONE_PIECE}."
            )
    return fits


def fit_models(
    workers: Workers, seated: Seated, targets: Targets, fits: Fits, learner: Learner
) -> Models:
    """Bring each fit's training rows to one worker, and the fitted models here."""
    if not fits:
        return {}
    briefing = seated.briefing
    draws = {fit: _draw(learner, briefing.whole.question.seed, fit, fits[fit]) for fit in fits}
    wanted = [
        [(fit, rows[at]) for fit, (rows, _) in draws.items()] for at in range(len(seated.seats))
    ]
    held = seated.submit_each(workers, partial(_collect, targets), wanted)
    # Workers keep a result for as long as anything here refers to it, so the name is used again.
    held = [
        workers.submit(partial(_fit, learner, briefing.encoding, fit[1], draws[fit][1]), pieces)
        for fit, pieces in zip(fits, workers.regroup(held, len(fits)), strict=True)
    ]
    models: dict[SideName, dict[str, dict[int, Model]]] = {}
    for (side, name, fold), model in zip(fits, workers.gather(held, "models fitted"), strict=True):
        models.setdefault(side, {}).setdefault(name, {})[fold] = model
    return models


def _count_rows(targets: Targets, part: SeatedPart) -> Counts:
    folds, weight = part.problem.question.options.folds, part.problem.experiment.weight
    return Counts(
        {name: np.bincount(side.fold, minlength=folds) for name, side in part.split.items()},
        {
            (side, target.name, fold): len(learnable(part.split[side], fold, weight, target.among))
            for side, own in targets(part).items()
            for target in own
            for fold in range(folds)
        },
    )


def _draw(learner: Learner, seed: int, fit: Fit, available: Sequence[int]) -> tuple[list[Any], int]:
    """Which of its learnable rows each partition gives to a fit, and the fit's seed."""
    starts = np.cumsum([0, *available])
    drawn, seed = draw_training(int(starts[-1]), learner, seed, *fit[1:])
    pieces = np.split(drawn, np.searchsorted(drawn, starts[1:-1]))
    return [(rows - at).astype(np.uint32) for rows, at in zip(pieces, starts, strict=False)], seed


def _collect(
    targets: Targets, part: SeatedPart, wanted: list[tuple[Fit, Ints]]
) -> list[dict[str, Any]]:
    """A partition's share of each fit's rows."""
    named = {(side, target.name): target for side, own in targets(part).items() for target in own}
    weight, pieces = part.problem.experiment.weight, []
    for (name, target_name, fold), drawn in wanted:
        side, target = part.split[name], named[name, target_name]
        chosen = learnable(side, fold, weight, target.among)[drawn]
        rows = side.rows[chosen]
        piece = {
            "values": part.fitter.values[rows],
            "target": target.values[rows],
            "for_stopping": side.for_stopping[chosen],
        }
        pieces.append(piece | ({} if weight is None else {"weight": weight[rows]}))
    return pieces


def _fit(
    learner: Learner, encoding: Encoding, name: str, seed: int, pieces: Sequence[Mapping[str, Any]]
) -> Model:
    rows: dict[str, Any] = {"weight": None}
    rows |= {key: np.concatenate([piece[key] for piece in pieces]) for key in pieces[0]}
    training = Training(**rows, encoding=encoding, is_propensity=is_propensity(name), seed=seed)
    return fit_model(learner, training)
