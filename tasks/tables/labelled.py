"""Reading Stata, SPSS and SAS data, which store codes and give them value labels.

Each reader gives the codes, with user-defined missing values as NaN, and the labels. One rule then
chooses between the two.
"""

import io
import re
import struct
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from pandas.io.stata import StataReader

from cspi.cells.labels import as_text
from cspi.cells.numbers import TRUTH, holds_numbers
from cspi.errors import InputError
from cspi.tasks.tables.content import Content
from cspi.tasks.tables.request import Part, Request, numbered
from cspi.text import fold, quote

_Labels = Mapping[Any, str]  # by code

_TRANSPORT_RECORD = 80  # bytes
_TRANSPORT_MEMBER = re.compile(rb"HEADER RECORD\*{7}MEMB(?:ER|V8)  HEADER RECORD")
_NO_SAS_LABELS = "SAS keeps value labels outside the data file, so codes are read."


def read_stata(content: Content, request: Request) -> Part:
    """Read a .dta file."""
    request.source.require_fit("Stata data")
    try:
        # pandas warns of old encodings, which it then reads.
        with (
            warnings.catch_warnings(action="ignore"),
            StataReader(io.BytesIO(content.read()), convert_categoricals=False) as reader,
        ):
            header = list(reader.variable_labels())
            # pandas has no public way to learn which set of labels a column uses.
            set_names = dict(zip(header, reader._lbllist, strict=True))  # type: ignore[attr-defined]
            codes = reader.read(columns=list(request.positions(header)))  # type: ignore[attr-defined]
            sets = reader.value_labels()
    except InputError:
        raise
    except (ValueError, KeyError, struct.error) as error:
        raise InputError(f"The file cannot be opened as Stata data: {error}") from None
    labels = {name: sets[used] for name, used in set_names.items() if used in sets}
    return _part(codes, labels, request)


def read_spss(content: Content, request: Request) -> Part:
    """Read a .sav or .zsav file."""
    codes, about = _readstat("read_sav", "SPSS data", content.read(), request)
    return _part(codes, about.variable_value_labels, request)


def read_sas(content: Content, request: Request) -> Part:
    """Read a .sas7bdat file, with the labels of a format catalog that lies beside it."""
    codes, about = _readstat("read_sas7bdat", "SAS data", content.read(), request)
    catalog = _catalog_beside(content.data) if isinstance(content.data, Path) else None
    if catalog is None:
        return _part(codes, {}, request, _NO_SAS_LABELS)
    listed = _call("read_sas7bcat", catalog.name, catalog.read_bytes(), request)[1].value_labels
    sets = {_format_name(form): labels for form, labels in listed.items()}
    used = {name: _format_name(form) for name, form in about.variable_to_label.items()}
    labels = {name: sets[form] for name, form in used.items() if form in sets}
    return _part(codes, labels, request, f"Value labels are from {catalog.name}.")


def read_sas_transport(content: Content, request: Request) -> Part:
    """Read an .xpt file."""
    raw = content.read()
    # The format has no count of rows, so ReadStat notices neither of these.
    if len(raw) % _TRANSPORT_RECORD:
        raise InputError("The file is cut short: it ends inside a record. Copy it again.")
    if len(_TRANSPORT_MEMBER.findall(raw)) > 1:
        raise InputError("The file holds several data sets. Export the one to review by itself.")
    return _part(_readstat("read_xport", "SAS data", raw, request)[0], {}, request, _NO_SAS_LABELS)


def _format_name(form: str) -> str:
    """A SAS format without its width: ANSWER for answer8."""
    return form.rstrip("0123456789.").upper()


def _catalog_beside(path: Path) -> Path | None:
    candidates = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next(filter(Path.is_file, candidates), None)


def _readstat(function: str, kind: str, raw: bytes, request: Request) -> tuple[pd.DataFrame, Any]:
    """Read the needed columns with one of pyreadstat's functions. Also gives its metadata."""
    request.source.require_fit(kind, "encoding")
    header = _call(function, "The file", raw, request, metadataonly=True)[1].column_names
    if None in header:
        raise InputError("The file is damaged: one of its columns has no name. Copy it again.")
    names = list(request.positions(header))
    codes, about = _call(function, "The file", raw, request, usecols=names)
    return codes[names], about


def _call(function: str, subject: str, raw: bytes, request: Request, **options: Any) -> Any:
    try:
        import pyreadstat
    except ImportError:
        raise InputError(
            "Reading SPSS and SAS files needs pyreadstat. Install cspi with its spss-sas extra, "
            "or export the data as CSV."
        ) from None
    try:
        read = getattr(pyreadstat, function)
        return read(io.BytesIO(raw), encoding=request.source.encoding, **options)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"{subject} cannot be read: {error}. Copy it again if it is damaged, or set encoding "
            "if its text is in another code page than it declares."
        ) from None


def _part(
    codes: pd.DataFrame, labels: Mapping[str, _Labels], request: Request, *notes: str
) -> Part:
    """Each column by its labels where its codes would mislead, and otherwise by its codes."""
    columns, said = {name: codes[name] for name in codes.columns}, list(notes)
    for name in filter(labels.__contains__, codes.columns):
        values, meaning = codes[name], labels[name]
        if _labels_say_more(values, meaning, request.keeps_text(name)):
            text = values.map(meaning.get).astype("str").fillna(as_text(values))
            columns[name] = text.astype("category")
            said.append(f"Read {quote(name)} by its value labels.")
    return Part(columns, numbered(len(codes)), said)


def _labels_say_more(codes: pd.Series, labels: _Labels, is_text: bool) -> bool:
    """Whether to read the labels: for yes and no, and for arms or ids that are not coded 0/1.

    Surveys code yes as 1 and no as 2, which as numbers would reverse the outcome.
    """
    present = codes.dropna().unique().tolist()
    used = [labels[code] for code in present if code in labels]
    if is_text and len(set(used)) < len(used):
        return False  # Two arms or ids that share a label must not merge.
    yes_or_no = len({fold(label) for label in used} & TRUTH.keys()) > 1
    return yes_or_no or (is_text and not (holds_numbers(codes) and set(present) <= {0, 1}))
