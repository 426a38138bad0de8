"""From a table of units to their treatments."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from cspi.arrays import Floats
from cspi.cells.labels import parse_ids
from cspi.cells.numbers import parse_numbers
from cspi.data.origin import origin_of
from cspi.errors import InputError
from cspi.policy.serving import ServingPlan
from cspi.tasks.tables import Source
from cspi.tasks.tables.reading import read_table
from cspi.text import Header, fold, quote

LOGGED = ("treatment", "propensity", "group", "plan", "assigned_at")


@dataclass(frozen=True, eq=False)
class Assigned:
    """`scores` are those of the units in the log. A halted plan reads none."""

    log: pd.DataFrame
    notes: tuple[str, ...]
    scores: Floats


def assign_table(
    source: Source, plan: ServingPlan, keep: Sequence[str], drop_missing: bool
) -> Assigned:
    """The id, the score and the `keep` columns of each unit, with what `LOGGED` names."""

    def pick(header: list[str]) -> list[str]:
        known = Header(header)
        has_ids = plan.needs_ids or plan.unit in known
        names = [_find_unit(known, plan.unit)] if has_ids else []
        if not plan.halted or plan.old.score in known:
            names.append(known.find(plan.old.score, "score"))
        names += [known.find(name, "kept") for name in keep]
        return list(dict.fromkeys(names)) or header[:1]  # Some column must tell the rows apart.

    kept_as_text = [name for name in (plan.unit, *keep) if fold(name) != fold(plan.old.score)]
    table = read_table(source, pick, kept_as_text)
    frame = table.frame.set_axis(table.row_numbers)
    if clashes := [name for name in frame.columns if fold(name) in LOGGED]:
        raise InputError(f"The log has a column {quote(clashes[0])} of its own. Rename yours.")
    remedy = "Fill those cells, or leave such units out of the log with --missing drop."
    assigned, problems = assign_rows(frame, plan)
    if problems and not (drop_missing and len(assigned)):
        raise InputError(*(f"{problem} {remedy}" for problem in problems))
    now = datetime.now(UTC).isoformat(timespec="microseconds")
    log = pd.concat([frame.loc[assigned.index], assigned], axis="columns").assign(assigned_at=now)
    dropped = (f"{problem} Those units are not in the log." for problem in problems)
    scores = np.empty(0)
    if not plan.halted:
        column = Header(frame.columns).find(plan.old.score, "score")
        scores = parse_numbers(frame[column]).values[frame.index.isin(assigned.index)]
    return Assigned(log, (*table.notes, *dropped), scores)


def assign_rows(frame: pd.DataFrame, plan: ServingPlan) -> tuple[pd.DataFrame, list[str]]:
    """The assignment of the rows that allow one, and what is wrong with the others.

    `frame` is indexed by row number.
    """
    if plan.halted:
        return plan.assign(frame), []
    header, origin = Header(frame.columns), origin_of(frame.index, {})
    score = header.find(plan.old.score, "score")
    units = pd.DataFrame({"score": parse_numbers(frame[score]).values}, index=frame.index)
    faults = {f"The score {quote(score)} is missing or not a number": ~np.isfinite(units["score"])}
    if plan.needs_ids:
        unit = _find_unit(header, plan.unit)
        units["unit"] = parse_ids(frame[unit])
        faults[f"The id {quote(unit)} is missing or has lost digits"] = units["unit"].isna()
    problems = [
        f"{fault} in {origin.locate(rows.to_numpy())}."
        for fault, rows in faults.items()
        if rows.any()
    ]
    usable = ~np.logical_or.reduce(list(faults.values()))
    return plan.reading("score", "unit").assign(units[usable]), problems


def _find_unit(header: Header, name: str) -> str:
    try:
        return header.find(name, "id")
    except InputError as error:
        raise InputError(f"{error} --unit-id names the column of ids.") from None
