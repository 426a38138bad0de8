"""The files that a path or a pattern names."""

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from cspi.errors import InputError
from cspi.text import did_you_mean

_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-[\w-]+)(\.gz)?\.metadata\.json(\.gz)?")


def matching_paths(data: str) -> list[Path]:
    """The file or folder at a path, or the files that match a pattern, in name order."""
    paths = _named_by(data)
    require_plain_files(data, paths)
    return paths


def require_plain_files(data: str, paths: Iterable[Path]) -> None:
    """Refuse paths inside a Delta, Hudi or Iceberg table: only its log says which rows count."""
    nearest = {path if path.is_dir() else path.parent for path in paths}
    real = {folder.resolve() for folder in nearest}
    for folder in sorted(real.union(*(path.parents for path in real))):
        if kind := _table_format(folder):
            raise InputError(
                f"{data} has files of the {kind} table {folder}, which include deleted and "
                "replaced rows. Export the table as plain Parquet."
            )


def _table_format(folder: Path) -> str | None:
    # Unlike Path's methods, these do not raise for a folder that may not be entered.
    if os.path.isdir(folder / "_delta_log"):  # noqa: PTH112
        return "Delta"
    if os.path.isdir(folder / ".hoodie"):  # noqa: PTH112
        return "Hudi"
    metadata = _matches(Path(glob.escape(str(folder)), "metadata", "*.metadata.json*"))
    return "Iceberg" if any(_ICEBERG_METADATA.fullmatch(f.name) for f in metadata) else None


def _named_by(data: str) -> list[Path]:
    path = Path(os.path.expanduser(data))  # noqa: PTH111  (Path raises for an unknown user)
    if data and os.path.exists(path):  # noqa: PTH110  (Path raises for too long a name)
        return [path]
    # Spark leaves _SUCCESS beside its files, and Excel ~$name beside an open one.
    if files := [
        f for f in _matches(path) if f.is_file() and not f.name.startswith(("_SUCC", "~$"))
    ]:
        return sorted(files)
    if glob.has_magic(data):
        raise InputError(f"No file matches {data}.")
    hint = did_you_mean(path.name, (sibling.name for sibling in _matches(path.parent / "*")))
    raise InputError(f"There is no file {data}. {hint}".strip())


def _matches(pattern: Path) -> list[Path]:
    names = glob.glob(str(pattern), recursive=True)  # noqa: PTH207  (Path.glob is relative only)
    return [Path(name) for name in names]
