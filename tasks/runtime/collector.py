"""Python's garbage collector, set for a process that imports large libraries."""

import atexit
import gc

_OBJECTS_BETWEEN_PASSES = 50_000


def collect_less_often() -> None:
    """The libraries make millions of lasting objects, and walking them was a third of a start.

    Only a process of cspi's own may call this: a user's program keeps its own settings.
    """
    gc.set_threshold(_OBJECTS_BETWEEN_PASSES)
    atexit.register(gc.freeze)  # Or the interpreter walks them all again as it ends.
