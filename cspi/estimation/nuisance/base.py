"""What every learner takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from cspi.arrays import Bools, Floats, Singles
from cspi.estimation.nuisance.features import Encoding


@dataclass(frozen=True, eq=False)
class Training:
    """The rows of one fit. `weight` is positive with mean one, or None."""

    values: Singles
    encoding: Encoding
    target: Floats
    weight: Floats | None
    for_stopping: Bools
    is_propensity: bool
    seed: int
    is_effect: bool = False


class Model(Protocol):
    def predict(self, values: Singles) -> Floats: ...

    def export(self) -> dict[str, Any]:
        """The fitted model as plain data. A user's estimator is the one value that is not JSON."""
        ...


@dataclass(frozen=True)
class Learner:
    """A way to fit, and the number of training rows past which it gains nothing worth the time."""

    name: str
    fit: Callable[[Training], Model]
    enough_rows: int | None = None


@dataclass(frozen=True)
class Constant:
    value: float

    def predict(self, values: Singles) -> Floats:
        return np.full(len(values), self.value)

    def export(self) -> dict[str, Any]:
        return {"kind": "constant", "value": self.value}
