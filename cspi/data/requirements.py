"""What an experiment's values must satisfy. Each rule yields a sentence for each breach.

Missing values have a rule of their own, and the other rules pass over them.
"""

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cspi.arrays import Bools, Floats
from cspi.data.numbers import Numbers
from cspi.data.origin import Origin
from cspi.text import quote

# Cubes of a weight times an outcome stay finite, and learners can hold it in single precision.
LARGEST = 1e30


def missing(subject: str, absent: Bools, origin: Origin, remedy: str) -> Iterator[str]:
    if absent.any():
        yield f"{subject} is missing in {origin.locate(absent)}. {remedy}"


def readable(subject: str, cells: pd.Series, numbers: Numbers, origin: Origin) -> Iterator[str]:
    if numbers.unreadable.any():
        yield (
            f"{subject} is not a number in {origin.locate(numbers.unreadable)}, such as "
            f"{quote(cells[numbers.unreadable].iloc[0])}. Use plain numbers, or yes and no."
        )
    if numbers.ambiguous.any():
        yield (
            f"{subject} is ambiguous in {origin.locate(numbers.ambiguous)}: the comma in "
            f"{quote(cells[numbers.ambiguous].iloc[0])} could mark decimals or thousands. "
            "Convert the column to numbers."
        )


def whole_ids(subject: str, rounded: Bools, origin: Origin) -> Iterator[str]:
    if rounded.any():
        yield (
            f"{subject} has lost digits in {origin.locate(rounded)}: ids this long do not fit in "
            "a spreadsheet's or a program's floating-point numbers. Export them as text."
        )


def bounded(subject: str, values: NDArray[Any], origin: Origin) -> Iterator[str]:
    if is_bounded(values):
        return
    infinite = np.isinf(values)
    if infinite.any():
        yield f"{subject} is infinite in {origin.locate(infinite)}. Correct or remove those rows."
    huge = (np.abs(values, dtype=float) > LARGEST) & ~infinite
    if huge.any():
        yield (
            f"{subject} is beyond ±{LARGEST:g} in {origin.locate(huge)}. "
            "Rescale it, or blank the cells if they stand for missing values."
        )


def is_bounded(values: NDArray[Any]) -> bool:
    if values.dtype.kind != "f" or not values.size:
        return True
    low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
    return not (low < -LARGEST or high > LARGEST)


def bounded_covariates(covariates: pd.DataFrame, origin: Origin) -> Iterator[str]:
    for name, values in covariates.items():
        if values.dtype.kind == "f":
            yield from bounded(f"The covariate {quote(name)}", values.to_numpy(), origin)


def design(
    treatment: NDArray[Any], weight: Floats | None, propensity: object, origin: Origin
) -> Iterator[str]:
    """The rules that tie the arms, the weights and the propensity together."""
    arms = {"treated": treatment == 1, "control": treatment == 0}
    if arms["treated"].any() != arms["control"].any():
        absent = "control" if arms["treated"].any() else "treated"
        yield (
            f"{origin.subject('treatment')} has no {absent} rows. "
            "An experiment needs both arms to compare."
        )
    if weight is not None:
        yield from _weights(weight, arms, origin)
    if isinstance(propensity, np.ndarray):
        yield from _propensities(propensity, arms, origin)
    elif isinstance(propensity, Real):
        if not 0 < float(propensity) < 1:
            yield f"The propensity must lie strictly between 0 and 1, not {propensity}."
    elif propensity is not None and propensity != "fit":
        yield f'The propensity must be a number, an array or "fit", not {quote(propensity)}.'


def flat_cost(cost: object) -> Iterator[str]:
    if not isinstance(cost, Real) or not abs(float(cost)) <= LARGEST:
        yield f"The cost must be a finite number or one for each row, not {quote(cost)}."


def _weights(weight: Floats, arms: dict[str, Bools], origin: Origin) -> Iterator[str]:
    subject = origin.subject("weight")
    if (negative := weight < 0).any():
        yield f"{subject} is negative in {origin.locate(negative)}. Weights must be zero or more."
    counts = weight != 0
    empty = [arm for arm, rows in arms.items() if rows.any() and not (counts & rows).any()]
    if empty:
        yield f"{subject} is zero in every {' and '.join(empty)} row. Both arms need some weight."


def _propensities(propensity: Floats, arms: dict[str, Bools], origin: Origin) -> Iterator[str]:
    subject = origin.subject("propensity")
    if (outside := (propensity < 0) | (propensity > 1)).any():
        yield (
            f"{subject} is outside 0 to 1 in {origin.locate(outside)}. "
            "It is the chance of treatment, as a share and not a percentage."
        )
    for arm, impossible in (("treated", 0), ("control", 1)):
        if (wrong := arms[arm] & (propensity == impossible)).any():
            yield (
                f"{subject} is {impossible} in {origin.locate(wrong)} of the {arm} arm, where "
                "that cannot be. It is the chance of treatment, whichever arm the row was in."
            )
