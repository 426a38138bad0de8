"""From a table as it was read to the typed rows of an experiment."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Bools
from cspi.data import requirements
from cspi.data.arms import parse_arms, reversed_arms
from cspi.data.columns import Columns
from cspi.data.covariates import parse_covariate
from cspi.data.experiment import Experiment
from cspi.data.labels import parse_groups, without_arrow_text
from cspi.data.losses import with_losses
from cspi.data.origin import Origin, origin_of
from cspi.data.required import Required, Use, subject_of
from cspi.errors import InputError


@dataclass(frozen=True, eq=False)
class Parsed:
    """The rows that remain, typed and indexed by row number, with all that is wrong in them."""

    frame: pd.DataFrame
    columns: Columns
    problems: tuple[str, ...]
    origin: Origin
    _arguments: Mapping[str, Any] = field(repr=False)

    def experiment(self) -> Experiment:
        if self.problems:
            raise InputError(*self.problems)
        return Experiment(**self._arguments, origin=self.origin)


def parse(
    frame: pd.DataFrame, columns: Columns, row_numbers: ArrayLike | pd.Index | None = None
) -> Parsed:
    """Type a table's columns by role. Wrong names raise; wrong values go into `problems`.

    Without row numbers, rows are counted from zero, as by `iloc`.
    """
    header = [str(name) for name in frame.columns]
    columns = columns.resolve(header)
    table = frame.set_axis(header, axis="columns").set_axis(_index(row_numbers, len(frame)))
    cells = {name: without_arrow_text(table[name]) for name in columns.needed}

    subject = subject_of(("treatment", columns.treatment))
    arms = parse_arms(cells[columns.treatment], subject, columns.treated, columns.control)
    required = Required(cells, columns, arms)
    incomplete = required.incomplete() if columns.missing == "drop" else np.zeros_like(arms.other)
    kept = ~(arms.other | incomplete)
    typed = {role: _rows(values, kept) for role, values in required.typed.items()}
    treatment = typed["treatment", columns.treatment]

    origin = origin_of(treatment.index, columns.roles)
    covariates, warnings = {}, reversed_arms(columns, arms.labels)
    for name in columns.covariates:
        covariates[name], doubts = parse_covariate(_rows(cells[name], kept), name, origin)
        warnings += doubts
    ids, unit_ids = {}, None
    if columns.unit_id is not None:
        ids[columns.unit_id] = parse_groups(_rows(cells[columns.unit_id], kept))
        unit_ids = ids[columns.unit_id].reset_index(drop=True)
    origin = replace(origin, warnings=tuple(warnings), unit_ids=unit_ids)

    arguments = _arguments(typed, columns)
    arguments["covariates"] = _frame(covariates, treatment.index)
    problems = (*arms.problems, *required.problems(kept), *_breaches(typed, arguments, origin))
    if not kept.any():
        problems += ("No rows are left to review." if len(kept) else "The table has no rows.",)
    by_name = {**ids, **covariates, **{name: values for (_, name), values in typed.items()}}
    result = _frame({name: by_name[name] for name in columns.needed}, treatment.index)
    return Parsed(result, columns, problems, with_losses(origin, arms, incomplete), arguments)


def _arguments(typed: dict[Use, pd.Series], columns: Columns) -> dict[str, Any]:
    arguments: dict[str, Any] = {"propensity": columns.propensity, "cost": columns.cost}
    arguments |= {use[0]: typed[use] for use in columns.roles.items() if use in typed}
    arguments["guardrails"] = {name: typed["guardrail", name] for name in columns.guardrails}
    if columns.predictions is not None:
        arguments["predictions"] = tuple(typed["prediction", n] for n in columns.predictions)
    return arguments


def _breaches(
    typed: dict[Use, pd.Series], arguments: dict[str, Any], origin: Origin
) -> Iterator[str]:
    for use, values in typed.items():
        if use[0] != "cluster":
            yield from requirements.bounded(subject_of(use), values.to_numpy(), origin)
    yield from requirements.bounded_covariates(arguments["covariates"], origin)
    plain = {k: v.to_numpy() if isinstance(v, pd.Series) else v for k, v in arguments.items()}
    yield from requirements.design(
        plain["treatment"], plain.get("weight"), plain["propensity"], origin
    )
    if not isinstance(plain["cost"], np.ndarray):
        yield from requirements.flat_cost(plain["cost"])


def _index(row_numbers: Any, rows: int) -> pd.Index:
    if row_numbers is None:
        return pd.RangeIndex(rows)
    return row_numbers if isinstance(row_numbers, pd.Index) else pd.Index(row_numbers)


def _rows(values: pd.Series, kept: Bools) -> pd.Series:
    return values if kept.all() else values[kept]


def _frame(columns: dict[str, pd.Series], index: pd.Index) -> pd.DataFrame:
    shared = {name: values.set_axis(index) for name, values in columns.items()}
    return pd.DataFrame(shared, index=index, copy=False)
