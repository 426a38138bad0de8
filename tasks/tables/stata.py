"""Stata data sets."""

import io
import struct
import warnings

import pandas as pd
from pandas.io.stata import StataReader

from cspi.cells.numbers import TRUTH
from cspi.errors import InputError
from cspi.tasks.tables.content import Content
from cspi.tasks.tables.request import Part, Request, numbered
from cspi.text import fold, quote


def read_stata(content: Content, request: Request) -> Part:
    request.source.require_fit("Stata data")
    raw = content.read()
    try:
        # pandas warns of old encodings, which it then reads, and of partly labelled columns.
        with (
            warnings.catch_warnings(action="ignore"),
            StataReader(io.BytesIO(raw), convert_categoricals=False) as reader,
        ):
            names = list(request.positions(list(reader.variable_labels())))
            codes = pd.read_stata(io.BytesIO(raw), columns=names, convert_categoricals=False)
            labels = _labelled(raw, names) if reader.value_labels() else codes
    except InputError:
        raise
    except (ValueError, KeyError, struct.error) as error:
        raise InputError(f"The file cannot be opened as Stata data: {error}") from None
    by_label = [n for n in names if _labels_say_more(codes[n], labels[n], request.keeps_text(n))]
    columns = {name: (labels if name in by_label else codes)[name] for name in names}
    notes = [f"Read {quote(name)} by its value labels." for name in by_label]
    return Part(columns, numbered(len(codes)), notes)


def _labelled(raw: bytes, names: list[str]) -> pd.DataFrame:
    try:
        return pd.read_stata(io.BytesIO(raw), columns=names)
    except ValueError:  # some column gives two codes one label
        if len(names) == 1:
            return pd.read_stata(io.BytesIO(raw), columns=names, convert_categoricals=False)
        return pd.concat([_labelled(raw, [name]) for name in names], axis="columns")


def _labels_say_more(codes: pd.Series, labels: pd.Series, is_text: bool) -> bool:
    """Surveys code yes as 1 and no as 2, and arms as 1, 2, 3. Other codes are quantities."""
    if not isinstance(labels.dtype, pd.CategoricalDtype):
        return False
    yes_or_no = sum(fold(str(label)) in TRUTH for label in labels.cat.categories) > 1
    return yes_or_no or (is_text and not codes.dropna().isin([0, 1]).all())
