"""Writing tables that are safe to open in a spreadsheet."""

import json
import math
import uuid
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from cspi.cells.numbers import holds_numbers
from cspi.errors import InputError

# The start of a formula. One that has apostrophes already gets another, so unescaping is exact.
_FORMULA = r"'*(?:\s*[-=+@]|[\t\r])"
_NUMBER = r"[-+](?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"


def to_csv_text(frame: pd.DataFrame) -> str:
    """CSV in which text such as =1+1 has an apostrophe in front, so that it is never run."""
    safe = frame.reset_index(drop=True)
    for at in range(safe.shape[1]):
        values = safe.iloc[:, at]
        if not holds_numbers(values) or (values == -math.inf).any():  # -inf would be a formula
            safe.isetitem(at, _escape(values.astype("str")).array)
    header = _escape(pd.Series([str(name) for name in frame.columns], dtype="str")).tolist()
    # With this line end, a cell that holds either of its characters is quoted.
    return safe.to_csv(index=False, header=header, lineterminator="\r\n")


def unescape(text: pd.Series) -> pd.Series:
    """Text as it was before `to_csv_text` protected it."""
    if not text.str.startswith("'").any():  # Pandas matches the pattern cell by cell, in Python.
        return text
    return text.mask(text.str.match(f"'{_FORMULA}"), text.str[1:])


def write_table(frame: pd.DataFrame, path: str | Path) -> None:
    """Write CSV, Parquet or JSON Lines, by suffix. The file appears whole or not at all."""
    path = Path(path)
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise InputError(f"Cannot write {path}: its name must end in {', '.join(_WRITERS)}.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            write(frame, draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except (PermissionError, IsADirectoryError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _escape(text: pd.Series) -> pd.Series:
    return text.mask(text.str.match(_FORMULA) & ~text.str.fullmatch(_NUMBER), "'" + text)


def _write_csv(frame: pd.DataFrame, path: Path) -> None:
    path.write_text(to_csv_text(frame), encoding="utf-8", newline="")


def _write_parquet(frame: pd.DataFrame, path: Path) -> None:
    frame.to_parquet(path, index=False)


def _write_json_lines(frame: pd.DataFrame, path: Path) -> None:
    """Write every digit: `to_json` rounds to 15, which could move a score across its cutoff."""
    cells = frame.astype(object).where(frame.notna(), None)
    cells = cells.mask(cells.isin([math.inf]), "inf").mask(cells.isin([-math.inf]), "-inf")
    names = [str(name) for name in frame.columns]
    with path.open("w", encoding="utf-8") as file:
        for row in cells.itertuples(index=False, name=None):
            record = dict(zip(names, row, strict=True))
            file.write(json.dumps(record, ensure_ascii=False, default=str) + "\n")


_WRITERS: dict[str, Callable[[pd.DataFrame, Path], None]] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".jsonl": _write_json_lines,
}
