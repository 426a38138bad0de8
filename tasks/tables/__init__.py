"""Tables in files and databases: reading the needed columns, and writing results."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cspi.tasks.tables.source import Source
from cspi.tasks.tables.urls import redact

if TYPE_CHECKING:
    from cspi.tasks.tables.reading import Table, read_table
    from cspi.tasks.tables.writing import to_csv_text, write_table

__all__ = ["Source", "Table", "read_table", "redact", "to_csv_text", "write_table"]


def __getattr__(name: str) -> Any:
    """Load pandas and Arrow on first use, so that a usage error comes at once."""
    if name not in __all__:
        raise AttributeError(name)
    module = "reading" if name in ("Table", "read_table") else "writing"
    return getattr(import_module(f"{__name__}.{module}"), name)
