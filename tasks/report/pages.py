"""Rendering a page: its templates, in which every value is escaped, and its inline figures."""

import io
import re
import threading
import warnings
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

import matplotlib as mpl
from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup
from matplotlib.figure import Figure

from cspi.tasks.report.values import told_apart, value_text
from cspi.tasks.report.wording import signed
from cspi.text import amount, percent

# Matplotlib's settings belong to the whole process, and reviews may run side by side in it.
_DRAWING = threading.Lock()
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


def render_page(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values, style=_read("style.css"))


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


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FunctionLoader(_read),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        optimized=False,  # Each template is rendered about once.
    )
    environment.filters |= {
        "amount": amount,
        "count": "{:,}".format,
        "percent": percent,
        "signed": signed,
        "text": value_text,
        "told_apart": told_apart,
    }
    return environment


def _read(name: str) -> str:
    return (files("cspi.tasks.report") / name).read_text(encoding="utf-8")
