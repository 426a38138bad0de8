"""Figures as inline SVG, with their text kept as text."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
from markupsafe import Markup
from matplotlib.figure import Figure

# Matplotlib's settings belong to the whole process, and reviews may run side by side in it.
_DRAWING = threading.Lock()
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def inline_svg(draw: Callable[[], Figure], name: str) -> Markup:
    """The same picture whatever the user's matplotlibrc says. `name` keeps its ids its own."""
    defaults = mpl.rcParamsDefault
    settings: dict[Any, Any] = {key: defaults[key] for key in defaults if key != "backend"}
    settings |= {"svg.fonttype": "none", "svg.hashsalt": name}
    page = io.StringIO()
    with _DRAWING, mpl.rc_context(settings), warnings.catch_warnings():
        # The browser draws the letters, and it has fonts that matplotlib lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        draw().savefig(page, format="svg", metadata=_NO_METADATA)
    svg = page.getvalue()
    # Every figure numbers its groups from one, and a page may not repeat an id.
    return Markup(re.sub(r'<g id="[^"]*"', "<g", svg[svg.index("<svg") :]))
