"""Stored values as a person would write them, for a terminal or a page."""

import json
from collections.abc import Mapping, Sequence


def value_text(value: object) -> str:
    if isinstance(value, Mapping):
        return "(" + ", ".join(f"{key}: {value_text(item)}" for key, item in value.items()) + ")"
    if isinstance(value, list | tuple):
        return ", ".join(map(value_text, value)) or "-"
    if value is None:
        return "-"
    return value if isinstance(value, str) else json.dumps(value).removesuffix(".0")


def told_apart(values: Sequence[object]) -> list[str]:
    """Numbers get as few digits as keep the unequal ones apart, and never fewer than six."""
    whole = [value_text(value) for value in values]
    for digits in range(6, 17):
        texts = [f"{v:.{digits}g}" if isinstance(v, float) else value_text(v) for v in values]
        if len(set(texts)) == len(set(whole)):
            return texts
    return whole
