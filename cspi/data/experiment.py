"""The rows of an experiment, checked once and held as arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from cspi.arrays import Bools, Floats, Ints
from cspi.cells.frames import Frame, as_table
from cspi.data.arguments import read_arguments
from cspi.data.columns import ByArm, Columns
from cspi.data.fields import stack_rows, take_rows
from cspi.data.origin import Origin
from cspi.data.parsed import Parsed, frame_of, parse
from cspi.errors import InputError
from cspi.policy.scales import as_given
from cspi.text import Label


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Experiment:
    """One row for each unit: its score, the treatment it got and its outcome.

    Arguments are arrays, lists, or columns of pandas, polars or Arrow, matched by position. They
    are never changed, and later edits to them do not reach the experiment. The exception is a NumPy
    matrix of covariates, which is shared because a copy would double the memory. Covariates may
    also be a data frame or a SciPy sparse matrix.

    For several treated arms, list their labels as `treated`; `cost` and `propensity` may then map
    labels to values. `challengers` maps names to scores. `strata` is a column or a table of them.
    """

    score: Floats
    treatment: Bools
    outcome: Floats
    covariates: pd.DataFrame
    propensity: Floats | float | Literal["fit"] | tuple[Floats | float, ...] | None
    weight: Floats | None
    cluster: Ints | None
    predictions: tuple[Floats, ...] | None
    cost: Floats | float | tuple[Floats | float, ...]
    guardrails: Mapping[str, Floats]
    challengers: Mapping[str, Floats]
    strata: NDArray[np.uint64] | None  # A hash of each row's stratum.
    time: Floats | None  # In days, for the health checks alone.
    arm: NDArray[np.int8]  # 0 for the control, and from 1 up in the order of `treated`.
    origin: Origin

    def __init__(
        self,
        *,
        score: ArrayLike | None = None,
        treatment: ArrayLike,
        outcome: ArrayLike,
        covariates: ArrayLike | Frame | None = None,
        propensity: ArrayLike | Mapping[Label, ArrayLike] | None = None,
        weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        predictions: Sequence[ArrayLike] | None = None,
        cost: ArrayLike | Mapping[Label, ArrayLike] = 0.0,
        guardrails: Mapping[str, ArrayLike] | None = None,
        challengers: Mapping[str, ArrayLike] | None = None,
        strata: ArrayLike | Frame | None = None,
        treated: Label | Sequence[Label] | None = None,
        control: Label | None = None,
        origin: Origin | None = None,
    ) -> None:
        roles = {name: value for name, value in locals().items() if name != "self"}
        vars(self).update(read_arguments(roles, roles.pop("origin") or Origin()))

    @staticmethod
    def from_frame(
        frame: Frame,
        *,
        score: str | None = None,
        treatment: str,
        outcome: str,
        covariates: Sequence[str] = (),
        treated: Label | Sequence[Label] | None = None,
        control: Label | None = None,
        propensity: ByArm | None = None,
        weight: str | None = None,
        cluster: str | None = None,
        cost: ByArm = 0.0,
        guardrails: Sequence[str] = (),
        predictions: Sequence[str] | None = None,
        unit_id: str | None = None,
        missing: Literal["refuse", "drop", "zero"] = "refuse",
        challengers: Sequence[str] = (),
        strata: Sequence[str] = (),
        combine: Literal["sum", "mean", "max"] | None = None,
        count: str | None = None,
        trials: str | None = None,
        cap: str | float | None = None,
        time_column: str | None = None,
        levels: Sequence[str] | None = None,
    ) -> "Experiment":
        """Take each role from a named column. The index is ignored and the frame is not changed.

        The frame is of pandas, polars, Arrow or DuckDB. Covariates may be patterns such as `pre_*`,
        and `!name` leaves a column out. `treated` and `control` name the arms, and rows of other
        arms are dropped. Rows that lack a value other than a covariate are refused, or with
        `missing="drop"` are dropped and counted in `origin`.
        """
        settings = {name: value for name, value in locals().items() if name != "frame"}
        columns = Columns(**settings)
        if not isinstance(frame, pd.DataFrame):
            ids: list[str] = []

            def pick(header: list[str]) -> list[str]:
                nonlocal columns
                columns = columns.resolve(header)
                ids.extend(set(columns.text) - {columns.treatment})
                return [*columns.needed, *filter(None, [columns.time_column])]

            frame = as_table(frame, pick, ids)
        return experiment_of(parse(frame, columns))

    @property
    def scores(self) -> dict[str, Floats]:
        """The score, unless there is none, and its challengers, by name."""
        name = self.origin.name("score")
        return ({name: self.score} if name else {}) | dict(self.challengers)

    @property
    def costs(self) -> tuple[Floats | float, ...]:
        """The cost of each treated arm."""
        arms = len(self.origin.labels) - 1
        return self.cost if isinstance(self.cost, tuple) else (self.cost,) * arms

    @property
    def features(self) -> pd.DataFrame:
        """All that was known before the treatment: the scores, then the covariates.

        Scores of dates or categories are given as such, as a rule reads them.
        """
        scales = self.origin.scales
        scores = {name: as_given(values, scales.get(name)) for name, values in self.scores.items()}
        others = {str(name): values for name, values in self.covariates.items()}
        return frame_of({**scores, **others, **scores}, len(self))

    def __len__(self) -> int:
        return len(self.score)

    def __repr__(self) -> str:
        parts = [f"rows={len(self)}", f"treated={self.treatment.sum()}"]
        parts.append(f"covariates={self.covariates.shape[1]}")
        if self.cluster is not None:
            parts.append(f"clusters={self.cluster.max() + 1}")
        if self.weight is not None:
            parts.append("weighted")
        return f"Experiment({', '.join(parts)})"


def experiment_of(parsed: Parsed) -> Experiment:
    """The experiment in a whole table. Raises InputError with all that is wrong in it."""
    if problems := parsed.problems:
        raise InputError(*problems)
    return part_of(parsed.fields)


def part_of(checked: Mapping[str, Any]) -> Experiment:
    """A part of an experiment, from attributes whose values have been checked row by row.

    What only a whole must satisfy is not asked: a part may hold one arm, or no weight, and its
    clusters need not be numbered without gaps. Roles that are not given are None.
    """
    part = object.__new__(Experiment)
    vars(part).update({field.name: checked.get(field.name) for field in fields(Experiment)})
    return part


def take(experiment: Experiment, rows: Ints) -> Experiment:
    """The part of an experiment at these positions. Its messages still name the user's rows."""
    return part_of(take_rows(vars(experiment), rows))


def stack(parts: Sequence[Experiment]) -> Experiment:
    """Join parts that share no cluster, each of which numbers its own."""
    pieces, clusters = [dict(vars(part)) for part in parts], 0
    for piece in pieces:
        if piece["cluster"] is not None:
            piece["cluster"] = piece["cluster"] + clusters
            clusters = piece["cluster"].max(initial=clusters - 1) + 1
    return part_of(stack_rows(pieces))
