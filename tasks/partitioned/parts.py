"""Experiments that are only a part of one, or its outline, and so are not checked as wholes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from cspi.arrays import Floats, Ints
from cspi.data.columns import Columns
from cspi.data.experiment import Experiment, Origin


@dataclass(frozen=True, eq=False)
class Placed(Origin):
    """The origin of rows that stand for others: it says `where` those are, whatever is asked."""

    where: str = "some rows"

    def locate(self, marked: Any) -> str:
        return self.where


def assemble(
    columns: Columns, values: Callable[[str], Floats], origin: Origin, /, **given: Any
) -> Experiment:
    """`values` gives a column's numbers by name. Fields that are `given` are taken as they are."""

    def column_or(role: str, setting: object) -> object:
        if role in columns.roles:
            return values(columns.roles[role])
        return float(setting) if isinstance(setting, int) else setting

    score = values(columns.score)
    fields = {
        "score": score,
        "treatment": values(columns.treatment) == 1,
        "outcome": values(columns.outcome),
        "covariates": pd.DataFrame(index=pd.RangeIndex(len(score))),
        "propensity": column_or("propensity", columns.propensity),
        "weight": column_or("weight", None),
        "cluster": None,
        "predictions": tuple(map(values, columns.predictions or ())) or None,
        "cost": column_or("cost", columns.cost),
        "guardrails": {name: values(name) for name in columns.guardrails},
        "origin": origin,
    }
    return _unchecked(fields | given)


def outline(columns: Columns, rows: int, origin: Origin | None = None, **given: Any) -> Experiment:
    """A stand-in for an experiment that is too large to hold. What is not given is one half."""
    origin = origin or Placed(columns.roles)
    return assemble(columns, lambda _: np.full(rows, 0.5), origin, **given)


def changed(experiment: Experiment, **fields: Any) -> Experiment:
    return _unchecked(vars(experiment) | fields)


def take(experiment: Experiment, rows: Ints) -> Experiment:
    return _combine([experiment], lambda pieces: pieces[0].take(rows))


def stack(experiments: Sequence[Experiment]) -> Experiment:
    """Their clusters must have been numbered apart."""

    def join(pieces: list[Any]) -> Any:
        if isinstance(pieces[0], pd.DataFrame):
            return pd.concat(pieces)
        is_text = isinstance(pieces[0], pd.Categorical)
        return union_categoricals(pieces) if is_text else np.concatenate(pieces)

    return _combine(experiments, join)


def _combine(experiments: Sequence[Experiment], join: Callable[[list[Any]], Any]) -> Experiment:
    def combined(pieces: list[Any]) -> Any:
        first = pieces[0]
        if isinstance(first, Origin):
            numbers = join([origin.row_numbers for origin in pieces])
            files = join([origin.files for origin in pieces])
            return replace(first, row_numbers=numbers, files=files, unit_ids=None)
        if isinstance(first, tuple):
            return tuple(join(list(arm)) for arm in zip(*pieces, strict=True))
        if isinstance(first, dict):
            return {name: join([piece[name] for piece in pieces]) for name in first}
        if isinstance(first, pd.DataFrame):
            return join(pieces).reset_index(drop=True)
        return join(pieces) if isinstance(first, np.ndarray) else first

    names = vars(experiments[0])
    return _unchecked({name: combined([vars(e)[name] for e in experiments]) for name in names})


def _unchecked(fields: dict[str, Any]) -> Experiment:
    experiment = object.__new__(Experiment)
    vars(experiment).update(fields)
    return experiment
