"""Stata data sets."""

import io
import struct

from pandas.io.stata import StataReader

from cspi.errors import InputError
from cspi.tasks.tables.content import Content
from cspi.tasks.tables.request import Part, Request, counted


def read_stata(content: Content, request: Request) -> Part:
    """Labelled values are read as their codes, which are what Stata itself computes with."""
    try:
        with StataReader(io.BytesIO(content.read()), convert_categoricals=False) as reader:
            names = list(request.positions(list(reader.variable_labels())))
            frame = reader.read(columns=names)
    except InputError:
        raise
    except (ValueError, KeyError, struct.error) as error:
        raise InputError(f"The file cannot be opened as Stata data: {error}") from None
    return Part({name: frame[name] for name in names}, counted(len(frame)))
