"""From a table that is not one row for each unit to one that is."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from cspi.arrays import Bools, Floats, Ints, read_only
from cspi.data.columns import Columns
from cspi.data.faults import Fault, located
from cspi.data.fields import take_rows
from cspi.data.origin import Origin, subject_of

MAX_UNITS = 30_000_000
MAX_CELLS = 300_000_000
UNSEEN_UNITS = (
    "Rows were combined by unit, so units with no row are unseen. If a unit gets a row only by "
    "acting, as by ordering, the gain is biased: add a row with a zero outcome for every other "
    "unit that was assigned. A stated propensity lets cspi check the arms' sizes."
)

Use = tuple[str, str]  # a role and the column that fills it


@dataclass(frozen=True, eq=False)
class Units:
    """Which rows belong to one unit. `number` counts units in the order of their `first` rows."""

    number: Ints
    first: Ints

    @classmethod
    def of(cls, ids: pd.Series) -> "Units":
        """A row with no id is a unit of its own."""
        codes = pd.factorize(ids)[0]
        number = pd.factorize(np.where(codes < 0, -1 - np.arange(len(codes)), codes))[0]
        return cls(number, np.unique(number, return_index=True)[1])

    def any(self, marked: Bools) -> Bools:
        """Mark every row of the units that have a marked row."""
        return np.asarray(np.bincount(self.number, marked, len(self.first))[self.number] > 0)

    def differ(self, values: Any) -> Bools:
        """Mark every row of the units whose rows differ in a column."""
        codes = pd.factorize(values)[0]
        return self.any(codes != codes[self.first][self.number])


def faults_of_shape(typed: Mapping[Use, Any], columns: Columns, origin: Origin) -> Iterator[Fault]:
    """Find what keeps typed rows from being combined or expanded. Covariates are a role here."""
    if columns.combine:
        units = Units.of(pd.Series(origin.unit_ids))
        for use, values in typed.items():
            if use[0] not in ("outcome", "guardrail"):
                code = "arm_differs" if use[0] == "treatment" else "differs"
                yield from located(subject_of(*use), {code: units.differ(values)}, origin)
    for use, size in typed.items():
        if use[0] in ("count", "trials"):
            subject, most = subject_of(*use), min(MAX_UNITS, MAX_CELLS // len(typed))
            yield from located(subject, {"no_count": (size < 0) | (size % 1 > 0)}, origin, size)
            if (total := np.nansum(size)) > most:
                limit = f"{total:,.0f} units, and the limit for {len(typed)} columns is {most:,}"
                yield Fault("too_many_units", subject, detail=limit)
        if use[0] == "trials":
            wins = typed["outcome", columns.outcome]
            flaws = {"no_successes": (wins < 0) | (wins % 1 > 0) | (wins > size)}
            yield from located(origin.subject("outcome"), flaws, origin, wins)


def prepare(fields: dict[str, Any], columns: Columns) -> tuple[dict[str, Any], Ints | None]:
    """Combine or expand sound rows, then cap. Also give each unit's row, if any has moved."""
    rows = None
    if columns.combine:
        fields, rows = _combined(fields, columns.combine)
    elif columns.count or columns.trials:
        fields, rows = _expanded(fields)
    if columns.cap is not None and len(outcome := fields["outcome"]):
        cap = columns.cap
        cap = float(np.percentile(outcome, float(cap[:-1])) if isinstance(cap, str) else cap)
        origin = replace(fields["origin"], cap=cap)
        fields = fields | {"outcome": read_only(np.minimum(outcome, cap)), "origin": origin}
    return fields, rows


def faults_of_cap(fields: Mapping[str, Any]) -> Iterator[Fault]:
    """Refuse a cap that leaves all outcomes equal, as a percentile of a rare outcome does."""
    origin = fields["origin"]
    if origin.cap is not None and fields["outcome"].min() >= origin.cap:
        yield Fault("cap_too_low", origin.subject("outcome"), detail=f"{origin.cap:,.6g}")


def _combined(fields: dict[str, Any], how: str) -> tuple[dict[str, Any], Ints]:
    units = Units.of(fields["origin"].unit_ids)

    def combine(values: Floats, how: str = how) -> Floats:
        return read_only(pd.Series(values).groupby(units.number).agg(how).to_numpy())

    combined = take_rows(fields, units.first)
    sizes = np.bincount(units.number)
    combined["origin"] = replace(combined["origin"], combine=how, rows_combined=sizes)
    combined["outcome"] = combine(fields["outcome"])
    combined["guardrails"] = {name: combine(v) for name, v in fields["guardrails"].items()}
    if fields["time"] is not None:
        combined["time"] = combine(fields["time"], "min")
    return combined, units.first


def _expanded(fields: dict[str, Any]) -> tuple[dict[str, Any], Ints]:
    has_trials = "trials" in fields
    size = fields["trials" if has_trials else "count"].astype(np.intp)
    rows = np.repeat(np.arange(len(size)), size)
    units = take_rows({k: v for k, v in fields.items() if k not in ("count", "trials")}, rows)
    if has_trials:
        wins = fields["outcome"].astype(np.intp)
        runs = np.column_stack([wins, size - wins]).ravel()
        units["outcome"] = read_only(np.repeat(np.tile([1.0, 0.0], len(size)), runs))
    if units.get("cluster") is not None:  # A row of no units may have been all of its cluster.
        units["cluster"] = read_only(pd.factorize(units["cluster"])[0])
    return units, rows
