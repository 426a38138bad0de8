"""Frozen results to strict JSON and back, guided by their annotations."""

import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from datetime import datetime
from functools import cache
from types import NoneType, UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

import numpy as np

from cspi.arrays import Floats
from cspi.policy.cutoffs import parse_cutoff, stored_cutoff

_hints_of = cache(get_type_hints)  # A record may hold thousands of one class.


def to_json(value: object, indent: int | None = 1) -> str:
    return json.dumps(encode(value), indent=indent, allow_nan=False, ensure_ascii=False) + "\n"


def encode(value: Any, named: bool = False) -> Any:
    """Only cutoffs are ever infinite, and they become "none" and "all".

    With `named`, one on a date or a category becomes its text, which is for showing, not storing.
    """
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist() if np.isfinite(value).all() else encode(value.tolist())
    if isinstance(value, float):
        return stored_cutoff(value if named else float(value))
    if isinstance(value, datetime):
        return value.isoformat()
    if is_dataclass(value):
        return {field.name: encode(getattr(value, field.name), named) for field in fields(value)}
    if isinstance(value, Mapping):
        return {str(key): encode(item, named) for key, item in value.items()}
    return [encode(item, named) for item in value] if isinstance(value, list | tuple) else value


def decode(kind: Any, data: Any) -> Any:
    """A field that the data lacks takes its default, so adding one needs no migration."""
    origin, arguments = get_origin(kind), get_args(kind)
    if data is None:
        return None
    if origin in (UnionType, Union) and str in arguments:
        return data  # A label keeps its own type.
    if origin in (UnionType, Union):
        return decode(next(option for option in arguments if option is not NoneType), data)
    if kind == Floats:
        return np.array(
            [parse_cutoff(item) if isinstance(item, str) else item for item in data], float
        )
    if kind is float:
        return parse_cutoff(data)
    if kind is datetime:
        return datetime.fromisoformat(data)
    if isinstance(kind, type) and is_dataclass(kind):
        hints = _hints_of(kind)
        return kind(**{key: decode(hints[key], data[key]) for key in hints if key in data})
    if origin is Mapping:
        return {key: decode(arguments[1], item) for key, item in data.items()}
    if origin is not None and isinstance(data, list):
        return tuple(decode(arguments[0], item) for item in data)
    return data
