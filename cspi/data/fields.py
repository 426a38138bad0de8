"""An experiment's attributes as a dictionary: finishing it, and taking and joining its rows."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from cspi.arrays import Ints, read_only
from cspi.data.origin import Origin

_BY_ROW = ("row_numbers", "files", "unit_ids", "rows_combined")  # of an origin


def finished(fields: dict[str, Any]) -> dict[str, Any]:
    """Add what follows from the rest. `arm` comes in as numbers, with NaN where there is none."""
    arm, origin = np.nan_to_num(fields["arm"]).astype(np.int8), fields["origin"]
    if fields.get("score") is None:
        nameless = replace(origin, columns={**origin.columns, "score": ""})
        fields = fields | {"score": read_only(np.zeros(len(arm))), "origin": nameless}
    return fields | {"arm": read_only(arm), "treatment": read_only(arm > 0)}


def take_rows(fields: Mapping[str, Any], rows: Ints) -> dict[str, Any]:
    """The fields at these positions. Messages still name the user's rows."""
    origin = fields["origin"]
    if origin.row_numbers is None:
        origin = replace(origin, row_numbers=np.arange(len(fields["outcome"])))
    return dict(_combine([{**fields, "origin": origin}], lambda one: one[0].take(rows)))


def stack_rows(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return dict(_combine(parts, _concatenate))


def _combine(pieces: Sequence[Any], join: Callable[[Sequence[Any]], Any]) -> Any:
    """Apply `join` to all that holds a value for each row, however it is nested."""
    first = pieces[0]
    if isinstance(first, Origin):
        by_row = [{k: vars(p)[k] for k in _BY_ROW} for p in pieces]
        return replace(first, **_combine(by_row, join))
    if isinstance(first, dict):
        return {name: _combine([piece[name] for piece in pieces], join) for name in first}
    if isinstance(first, tuple):
        return tuple(_combine(each, join) for each in zip(*pieces, strict=True))
    if isinstance(first, pd.DataFrame | pd.Series):
        return join(pieces).reset_index(drop=True)
    return join(pieces) if isinstance(first, np.ndarray | pd.Categorical) else first


def _concatenate(pieces: Sequence[Any]) -> Any:
    if isinstance(pieces[0], np.ndarray):
        return np.concatenate(pieces)
    is_text = isinstance(pieces[0], pd.Categorical)
    return union_categoricals(list(pieces)) if is_text else pd.concat(pieces)
