"""From a table of units to their treatments."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from cspi.cells.labels import parse_ids
from cspi.cells.numbers import parse_numbers
from cspi.data.origin import origin_of
from cspi.errors import InputError
from cspi.policy.scales import on_scale
from cspi.policy.serving import ServingPlan
from cspi.tasks.rollout.serving.plans import clashes_with_log
from cspi.tasks.tables import Source
from cspi.tasks.tables.reading import read_table
from cspi.text import Header, fold, quote

_ID = "\0id"  # No column of a rule has this name, though the ids may be a covariate too.


@dataclass(frozen=True, eq=False)
class Assigned:
    """`units` holds what the plan read of the units in the log. A halted plan reads nothing."""

    log: pd.DataFrame
    notes: tuple[str, ...]
    units: pd.DataFrame


def assign_table(
    source: Source, plan: ServingPlan, keep: Sequence[str], drop_missing: bool
) -> Assigned:
    """Give each unit's id, the plan's columns and the `keep` columns, with the plan's answer."""

    def pick(header: list[str]) -> list[str]:
        known = Header(header)
        has_ids = plan.needs_ids or plan.unit in known
        names = [_find_unit(known, plan.unit)] if has_ids else []
        if plan.halted and plan.old.score and plan.old.score in known:
            names.append(known.find(plan.old.score, "score"))
        names += [_find_column(known, name, plan) for name in plan.columns]
        names += [known.find(name, "kept") for name in keep]
        return list(dict.fromkeys(names)) or header[:1]  # Some column must tell the rows apart.

    read = {fold(name) for name in (plan.old.score, *plan.columns)}
    kept_as_text = [name for name in (plan.unit, *keep) if fold(name) not in read]
    table = read_table(source, pick, [*kept_as_text, *label_columns(plan)])
    frame = table.frame.set_axis(table.row_numbers)
    if clashes := clashes_with_log(frame.columns, plan):
        raise InputError(f"The log has a column {quote(clashes[0])} of its own. Rename yours.")
    remedy = "Fill those cells, or leave such units out of the log with --missing drop."
    units, problems = usable_units(frame, plan)
    if problems and not (drop_missing and len(units)):
        raise InputError(*(f"{problem} {remedy}" for problem in problems))
    assigned, now = assign_units(units, plan), datetime.now(UTC).isoformat(timespec="microseconds")
    log = pd.concat([frame.loc[assigned.index], assigned], axis="columns").assign(assigned_at=now)
    dropped = (f"{problem} Those units are not in the log." for problem in problems)
    return Assigned(log, (*table.notes, *dropped), units)


def label_columns(plan: ServingPlan) -> list[str]:
    """The columns that a reader must keep as text, lest the label 007 become the number 7."""
    rules = (plan.old, plan.new)
    ordered = [rule.score for rule in rules if rule.scale and rule.scale.levels]
    return ordered + [name for rule in rules if rule.learnt for name in rule.learnt.label_columns]


def usable_units(
    frame: pd.DataFrame, plan: ServingPlan, with_ids: bool = True
) -> tuple[pd.DataFrame, list[str]]:
    """Read the plan's columns in the rows that allow it, and say what is wrong with the others.

    `frame` is indexed by row number.
    """
    header, origin = Header(frame.columns), origin_of(frame.index, {})
    rules = (plan.old, plan.new)
    found = {name: _find_column(header, name, plan) for name in plan.columns}
    cells, faults = {name: frame[own].rename(name) for name, own in found.items()}, {}
    uses = [(rule, name) for rule in rules for name in rule.columns if name in found]
    for rule, name in uses:
        column = quote(found[name])
        if rule.learnt:
            junk = rule.learnt.unreadable(cells[name])
            faults[f"The covariate {column} is not a number or a known level"] = junk
        elif scale := rule.scale_for(cells[name]):
            unplaced = np.isnan(on_scale(cells[name], scale).values)
            faults[f"The score {column} is missing or not {scale.kind}"] = unplaced
        else:
            scores = parse_numbers(cells[name]).values
            cells[name] = pd.Series(scores, frame.index, name=name)
            faults[f"The score {column} is missing or not a number"] = ~np.isfinite(scores)
    if plan.needs_ids and with_ids:
        cells[_ID] = parse_ids(frame[unit := _find_unit(header, plan.unit)])
        faults[f"The id {quote(unit)} is missing or has lost digits"] = cells[_ID].isna().to_numpy()
    problems = [
        f"{fault} in {origin.locate(rows)}." for fault, rows in faults.items() if rows.any()
    ]
    unusable = np.logical_or.reduce([np.zeros(len(frame), dtype=bool), *faults.values()])
    return pd.DataFrame(cells, index=frame.index)[~unusable], problems


def assign_units(units: pd.DataFrame, plan: ServingPlan) -> pd.DataFrame:
    """Assign what `usable_units` gave."""
    return plan.reading(None, _ID).assign(units)


def _find_column(header: Header, name: str, plan: ServingPlan) -> str:
    return header.find(name, "score" if name in (plan.old.score, plan.new.score) else "covariate")


def _find_unit(header: Header, name: str) -> str:
    try:
        return header.find(name, "id")
    except InputError as error:
        raise InputError(f"{error} --unit-id names the column of ids.") from None
