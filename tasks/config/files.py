"""A policy's TOML file."""

import codecs
import tomllib
from pathlib import Path
from typing import Any

from cspi.errors import InputError
from cspi.tasks.config.checked import anchored, with_budget

FORMAT = 1


def read_config_file(path: Path) -> dict[str, Any]:
    """Read the settings, which may hold a password. Paths count from the file's own folder."""
    try:
        settings = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Text goes in straight quotes, a Windows path in "
            "single quotes, and a number below one starts with 0."
        ) from None
    if (written := settings.pop("format", FORMAT)) != FORMAT:
        raise InputError(
            f"{path} has format {written!r}, and this cspi reads format = {FORMAT}. Upgrade cspi "
            "if the file is from a newer one."
        )
    for key in ("data", "suite"):
        if isinstance(settings.get(key), str):
            settings[key] = anchored(settings[key], path.absolute().parent)
    return with_budget(settings)


def read_text(path: Path) -> str:
    """A small text file, with the byte-order marks that Windows editors add."""
    try:
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return content.decode("utf-16" if wide else "utf-8-sig").replace("\r\n", "\n")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"Line {line} of {path} is not UTF-8. Save the file as UTF-8.") from None
