"""The rows of an experiment, checked once and held as arrays."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api.types import union_categoricals

from cspi.arrays import Bools, Floats, Ints
from cspi.data.arguments import read_arguments
from cspi.data.columns import Columns
from cspi.data.origin import Origin
from cspi.data.parsed import Parsed, parse
from cspi.errors import InputError


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Experiment:
    """One row for each unit: its score, the treatment it got and its outcome.

    Arguments are arrays, lists or Series, matched by position. They are never changed, and later
    edits to them do not reach the experiment. The exception is a NumPy matrix of covariates, which
    is shared because a copy would double the memory.
    """

    score: Floats
    treatment: Bools
    outcome: Floats
    covariates: pd.DataFrame
    propensity: Floats | float | Literal["fit"] | None
    weight: Floats | None
    cluster: Ints | None
    predictions: tuple[Floats, Floats] | None
    cost: Floats | float
    guardrails: Mapping[str, Floats]
    origin: Origin

    def __init__(
        self,
        *,
        score: ArrayLike,
        treatment: ArrayLike,
        outcome: ArrayLike,
        covariates: ArrayLike | pd.DataFrame | None = None,
        propensity: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        cluster: ArrayLike | None = None,
        predictions: tuple[ArrayLike, ArrayLike] | None = None,
        cost: ArrayLike = 0.0,
        guardrails: Mapping[str, ArrayLike] | None = None,
        origin: Origin | None = None,
    ) -> None:
        given = locals()
        roles = {field.name: given[field.name] for field in fields(Experiment)}
        vars(self).update(read_arguments(roles, roles.pop("origin") or Origin()))

    @staticmethod
    def from_frame(
        frame: pd.DataFrame,
        *,
        score: str,
        treatment: str,
        outcome: str,
        covariates: Sequence[str] = (),
        treated: str | float | None = None,
        control: str | float | None = None,
        propensity: str | float | None = None,
        weight: str | None = None,
        cluster: str | None = None,
        cost: str | float = 0.0,
        guardrails: Sequence[str] = (),
        predictions: tuple[str, str] | None = None,
        unit_id: str | None = None,
        missing: Literal["refuse", "drop"] = "refuse",
    ) -> "Experiment":
        """Take each role from a named column. The index is ignored and the frame is not changed.

        Covariates may be patterns such as `pre_*`. `treated` and `control` name the two arms, and
        rows of other arms are dropped. Rows that lack a value other than a covariate are refused,
        or with `missing="drop"` are dropped and counted in `origin`.
        """
        settings = {name: value for name, value in locals().items() if name != "frame"}
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"from_frame takes a pandas DataFrame, not {type(frame).__name__}.")
        return experiment_of(parse(frame, Columns(**settings)))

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
    origin = experiment.origin
    if origin.row_numbers is None:
        origin = replace(origin, row_numbers=np.arange(len(experiment)))
    return part_of(_combine([vars(experiment) | {"origin": origin}], lambda one: one[0].take(rows)))


def stack(parts: Sequence[Experiment]) -> Experiment:
    """Join parts that share no cluster, each of which numbers its own."""
    pieces, clusters = [dict(vars(part)) for part in parts], 0
    for piece in pieces:
        if piece["cluster"] is not None:
            piece["cluster"] = piece["cluster"] + clusters
            clusters = piece["cluster"].max(initial=clusters - 1) + 1
    return part_of(_combine(pieces, _concatenate))


def _combine(pieces: Sequence[Any], join: Callable[[Sequence[Any]], Any]) -> Any:
    """Apply `join` to all that holds a value for each row, however it is nested."""
    first = pieces[0]
    if isinstance(first, Origin):
        by_row = [{k: vars(p)[k] for k in ("row_numbers", "files", "unit_ids")} for p in pieces]
        return replace(first, **_combine(by_row, join))
    if isinstance(first, dict):
        return {name: _combine([piece[name] for piece in pieces], join) for name in first}
    if isinstance(first, tuple):
        return tuple(map(join, zip(*pieces, strict=True)))
    if isinstance(first, pd.DataFrame | pd.Series):
        return join(pieces).reset_index(drop=True)
    return join(pieces) if isinstance(first, np.ndarray | pd.Categorical) else first


def _concatenate(pieces: Sequence[Any]) -> Any:
    if isinstance(pieces[0], np.ndarray):
        return np.concatenate(pieces)
    is_text = isinstance(pieces[0], pd.Categorical)
    return union_categoricals(list(pieces)) if is_text else pd.concat(pieces)
