"""What every partition is told once the rows are seated, and what it makes of that."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from cspi.arrays import Floats, Ints
from cspi.design.split import SideName, seat_rows
from cspi.estimation.nuisance.base import Learner
from cspi.estimation.nuisance.crossfit import CrossFitter
from cspi.estimation.nuisance.features import Encoding
from cspi.estimation.nuisance.fitting import (
    Models,
    Nuisance,
    nuisances_from,
    target_of,
    targets_by_side,
)
from cspi.inference.methods import method_of
from cspi.tasks.partitioned.partitions import Partition
from cspi.tasks.partitioned.posing import Whole
from cspi.tasks.partitioned.reader import Reader
from cspi.tasks.partitioned.seating import Seating
from cspi.tasks.partitioned.workers import Held, Workers


@dataclass(frozen=True, eq=False)
class Briefing:
    """It grows from pass to pass.

    Attributes:
        sizes: The rows of each side, in all partitions.
        stratum_totals: Those of each side, if its residuals are adjusted by stratum.
    """

    reader: Reader
    whole: Whole
    learner: Learner
    encoding: Encoding
    sizes: Mapping[SideName, int]
    models: Models = field(default_factory=dict)
    stratum_totals: Mapping[SideName, Floats] = field(default_factory=dict)

    @property
    def targets(self) -> dict[SideName, list[str]]:
        question = self.whole.question
        in_split = method_of(question).uses_outcome_models
        return targets_by_side(question, self.sizes, self.learner, in_split)


class SeatedPart:
    """A partition's rows, read and seated."""

    def __init__(self, briefing: Briefing, partition: Partition, seats: Seating) -> None:
        self.briefing = briefing
        self.problem = briefing.whole.problem(briefing.reader.experiment(partition))
        self.split = seat_rows(seats, self.problem.assignment.unit)

    @cached_property
    def fitter(self) -> CrossFitter:
        """It holds the encoded features, and applies models that were fitted elsewhere."""
        learner, encoding = self.briefing.learner, self.briefing.encoding
        return CrossFitter(learner, encoding, encoding.encode(self.problem.experiment), None, 0)

    def nuisances(self, only: SideName | None = None) -> dict[SideName, Nuisance]:
        """The models' predictions on every side, or on one."""
        fits = {
            side: [
                self.fitter.apply(self.split[side], target_of(self.problem, name), models)
                for name, models in self.briefing.models.get(side, {}).items()
                if only in (None, side)
            ]
            for side in self.briefing.targets
        }
        found = nuisances_from(self.problem, self.split, fits, self.briefing.encoding)
        return {side: nuisance for side, nuisance in found.items() if only in (None, side)}

    def spaced(self, side: SideName, step: int, before: Mapping[SideName, int]) -> Ints:
        """Its share of every `step`th row of a side, which has `before` in earlier partitions."""
        return self.split[side].rows[-before[side] % step :: step]


@dataclass(frozen=True, eq=False)
class Seated:
    """The partitions with their seats, which stay on the workers, and their rows by fold."""

    briefing: Briefing
    partitions: Sequence[Partition]
    seats: Sequence[Held]
    rows: Sequence[Mapping[SideName, Ints]] = ()

    def told(self, **news: Any) -> "Seated":
        return replace(self, briefing=replace(self.briefing, **news))

    def on_part(self, job: Callable[..., Any]) -> Callable[..., Any]:
        """Turn a job on a `SeatedPart` into one on a partition and its seats."""
        return _OnPart(job, self.briefing)

    def submit_each(
        self, workers: Workers, job: Callable[..., object], *columns: Iterable[object]
    ) -> list[Held]:
        return workers.submit_each(self.on_part(job), self.partitions, self.seats, *columns)

    @property
    def rows_before(self) -> list[dict[SideName, int]]:
        """For each partition, each side's rows in those before it."""
        sides = list(self.briefing.sizes)
        sizes = np.array([[by_fold[side].sum() for side in sides] for by_fold in self.rows])
        return [dict(zip(sides, row, strict=True)) for row in (sizes.cumsum(0) - sizes).tolist()]


@dataclass(frozen=True, eq=False)
class _OnPart:
    func: Callable[..., Any]  # As on a partial, so that Dask's job is named after it.
    briefing: Briefing

    def __call__(self, partition: Partition, seats: Seating, *more: object) -> Any:
        return self.func(SeatedPart(self.briefing, partition, seats), *more)
