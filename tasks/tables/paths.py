"""The files that a path or a pattern names."""

import glob
import os
from pathlib import Path

from cspi.errors import InputError
from cspi.text import did_you_mean


def matching_paths(data: str) -> list[Path]:
    paths = _named_by(data)
    folders = {folder for path in paths for folder in (path, *path.absolute().parents)}
    if any(os.path.isdir(folder / "_delta_log") for folder in folders):  # noqa: PTH112  (as below)
        raise InputError(
            f"{data} is in a Delta table, whose files include deleted rows. Export it as plain "
            "Parquet."
        )
    return paths


def _named_by(data: str) -> list[Path]:
    path = Path(os.path.expanduser(data))  # noqa: PTH111  (Path's raises for an unknown user)
    if data and os.path.exists(path):  # noqa: PTH110  (Path's raises for too long a name)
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
    names = glob.glob(str(pattern), recursive=True)  # noqa: PTH207  (Path's must be relative)
    return [Path(name) for name in names]
