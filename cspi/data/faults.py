"""What can be wrong with an experiment's values, and the sentence for each fault."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from cspi.arrays import Bools, Floats
from cspi.data.origin import MarkedRows, Origin, subject_of
from cspi.text import quote

# Cubes of a weight times an outcome stay finite, and learners can hold it in single precision.
LARGEST = 1e30

# The rows of one column that have each kind of fault, by the fault's code.
Flaws = dict[str, Bools]

_EITHER_ARM = "where that cannot be. It is the chance of treatment, whichever arm the row was in."
_SENTENCES = {
    "missing": "{subject} is missing in {rows}. {detail}",
    "unreadable": "{subject} is not a number in {rows}, such as {rows.example}. Use plain numbers, "
    "or yes and no.",
    "unordered": "{subject} is not a number in {rows}, such as {rows.example}. Use plain numbers, "
    "dates, or categories whose order the setting levels gives.",
    "no_date": "{subject} holds dates, but not in {rows}, such as {rows.example}. Correct "
    "those cells.",
    "no_level": "{subject} is none of its levels in {rows}, such as {rows.example}. Correct those "
    "cells, or list every label in levels.",
    "ambiguous": "{subject} is ambiguous in {rows}: the comma in {rows.example} could mark "
    "decimals or thousands. Convert the column to numbers.",
    "rounded": "{subject} has lost digits in {rows}: ids this long do not fit in a spreadsheet's "
    "or a program's floating-point numbers. Export them as text.",
    "infinite": "{subject} is infinite in {rows}. Correct or remove those rows.",
    "huge": f"{{subject}} is beyond ±{LARGEST:g} in {{rows}}. Rescale it, or blank the cells if "
    "they stand for missing values.",
    "negative": "{subject} is negative in {rows}. Weights must be zero or more.",
    "no_chance": "{subject} is outside 0 to 1 in {rows}. It is the chance of treatment, as a share "
    "and not a percentage.",
    "never_treated": "{subject} is 0 in {rows} of the treated arm, " + _EITHER_ARM,
    "always_treated": "{subject} is 1 in {rows} of the control arm, " + _EITHER_ARM,
    "flat_propensity": "The propensity must lie strictly between 0 and 1, not {detail}.",
    "unknown_propensity": 'The propensity must be a number, an array or "fit", not {detail}.',
    "flat_cost": "The cost must be a finite number or one for each row, not {detail}.",
    "one_propensity": "{subject} is one column, but each of several arms has its own chance. Give "
    "propensity a number or a column for each arm's label.",
    "other_arms_named": "{subject} is given for the arms {detail}. Give one value for each.",
    "no_number_for_arm": "{subject} of an arm must be a number or a column, not {detail}.",
    "control_chance_needed": "{subject} must be given for the control too, by its label, because "
    "the data has arms that are not reviewed.",
    "no_chances": "{subject} is below 0 for an arm, or adds up to more than 1, in {rows}. Give "
    "each arm's chance as a share, and not a percentage.",
    "no_chance_of_own_arm": "{subject} is 0 for the arm that the row was in, in {rows}.",
    "no_count": "{subject} is not a whole number of units in {rows}, such as {rows.example}.",
    "no_successes": "{subject} is not a whole number from 0 to the trials in {rows}, such as "
    "{rows.example}. With trials, it counts the units that succeeded, and is not a rate or a sum.",
    "too_many_units": "{subject} adds up to {detail}. Review a random part of the experiment.",
    "cap_too_low": "{subject} is never below the cap, which is {detail}, so capping makes it the "
    "same for every unit. Raise the cap. A percentile counts the zeros too.",
    "arm_differs": "{subject} differs between the rows of one unit in {rows}. A unit has one arm: "
    'give the one it was assigned, or set missing = "drop" to drop and count such units.',
    "differs": "{subject} differs between the rows of one unit in {rows}, and only outcomes and "
    "guardrails are combined. Give every row the unit's value from before the treatment.",
    "fitted_in_strata": 'strata say that treatment was randomised, so propensity cannot be "fit". '
    "Leave the propensity out.",
    "namesakes": "Two different columns are named {detail}, and one is a score. Rename one.",
    "unclear_arms": "{detail}",
    "one_arm": "{subject} has no {detail} rows. An experiment needs both arms to compare.",
    "no_weight": "{subject} is zero in every {detail} row. Both arms need some weight.",
    "no_rows": "The table has no rows.",
    "none_left": "No rows are left to review.",
}


@dataclass(frozen=True)
class Fault:
    """One thing that is wrong with one column or setting. `str` gives its sentence."""

    code: str
    subject: str = ""
    rows: MarkedRows = MarkedRows()
    detail: str = ""

    def __str__(self) -> str:
        return _SENTENCES[self.code].format_map(vars(self))


def merged(faults: Iterable[Fault]) -> list[Fault]:
    """Join the faults of a table's parts: one for each code and subject, with all its rows."""
    total: dict[tuple[str, str], Fault] = {}
    for fault in faults:
        key = fault.code, fault.subject
        total[key] = (
            replace(total[key], rows=total[key].rows + fault.rows) if key in total else fault
        )
    return list(total.values())


def located(
    subject: str, flaws: Flaws, origin: Origin, cells: Any = None, if_missing: str = ""
) -> Iterator[Fault]:
    """A fault for each flaw that some row has. `if_missing` is the remedy for a blank."""
    for code, rows in flaws.items():
        if rows.any():
            detail = if_missing if code == "missing" else ""
            yield Fault(code, subject, origin.find(rows, cells), detail)


def unbounded(values: NDArray[Any]) -> Flaws:
    """Infinite and absurdly large values. Empty, at little cost, if there are none."""
    if values.dtype.kind != "f" or not values.size:
        return {}
    low, high = float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))
    if not (low < -LARGEST or high > LARGEST):
        return {}
    infinite = np.isinf(values)
    return {"infinite": infinite, "huge": (np.abs(values, dtype=float) > LARGEST) & ~infinite}


def is_usable_number(value: object) -> bool:
    return isinstance(value, float) and abs(value) <= LARGEST


def namesakes(
    scores: Mapping[str, Floats], others: Mapping[Any, Any], origin: Origin
) -> Iterator[Fault]:
    """Rules and models find columns by name, so a score would hide another column of its name.

    A score of dates or categories passes, since a covariate holds the same cells as other numbers.
    """
    for name, score in scores.items():
        if name in others and name not in origin.scales:
            other = others[name]
            if other.dtype.kind not in "fiub" or not np.allclose(score, other, atol=0):
                yield Fault("namesakes", detail=quote(name))


def in_covariates(covariates: pd.DataFrame, origin: Origin) -> Iterator[Fault]:
    for name, values in covariates.items():
        if values.dtype.kind == "f":
            yield from located(subject_of("covariate", name), unbounded(values.to_numpy()), origin)


def in_design(fields: Mapping[str, Any], origin: Origin) -> Iterator[Fault]:
    """Faults in the weight, propensity and cost among an experiment's fields. Blanks pass."""
    arm, propensity, cost = fields["arm"], fields["propensity"], fields["cost"]
    if (weight := fields.get("weight")) is not None:
        yield from located(origin.subject("weight"), {"negative": weight < 0}, origin)
    if isinstance(propensity, np.ndarray):
        flaws = {
            "no_chance": (propensity < 0) | (propensity > 1),
            "never_treated": (arm == 1) & (propensity == 0),
            "always_treated": (arm == 0) & (propensity == 1),
        }
        yield from located(origin.subject("propensity"), flaws, origin)
    elif isinstance(propensity, float):
        if not 0 < propensity < 1:
            yield Fault("flat_propensity", detail=f"{propensity:.15g}")
    elif isinstance(propensity, str) and propensity == "fit":
        if fields.get("strata") is not None:
            yield Fault("fitted_in_strata")
    elif not isinstance(propensity, tuple | Mapping | None):  # `by_arm` judges those.
        yield Fault("unknown_propensity", detail=quote(propensity))
    if np.isscalar(cost) and not is_usable_number(cost):
        yield Fault("flat_cost", detail=quote(cost))
