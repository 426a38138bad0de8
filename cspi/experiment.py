"""The rows of an experiment, checked once and held as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Bools, Floats, Ints, read_only


@dataclass(frozen=True, eq=False)
class Origin:
    """Where the arrays came from, so that messages can speak of the user's columns and rows."""

    columns: Mapping[str, str] = field(default_factory=dict)
    row_numbers: Ints | None = None
    rows_dropped: int = 0
    warnings: tuple[str, ...] = ()

    def name(self, role: str) -> str:
        """The user's name for "score", "treatment", "outcome", "weight" and so on."""
        return self.columns.get(role, role)


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Experiment:
    """One row for each unit: its score, the treatment it got and its outcome."""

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
        def numbers(values: Any) -> Any:
            return read_only(np.asarray(values, dtype=float)) if np.ndim(values) else values

        fields = {
            "score": numbers(score),
            "treatment": np.asarray(treatment, dtype=bool),
            "outcome": numbers(outcome),
            "covariates": pd.DataFrame(covariates),  # type: ignore[arg-type]
            "propensity": numbers(propensity),
            "weight": numbers(weight),
            "cluster": None if cluster is None else pd.factorize(np.asarray(cluster))[0],
            "predictions": None if predictions is None else tuple(map(numbers, predictions)),
            "cost": numbers(cost),
            "guardrails": {name: numbers(values) for name, values in (guardrails or {}).items()},
            "origin": origin or Origin(),
        }
        for name, value in fields.items():
            object.__setattr__(self, name, value)

    def __len__(self) -> int:
        return len(self.score)
