"""The templates, and how values are written in them. Every value is escaped."""

from functools import cache
from importlib.resources import files

from jinja2 import Environment, FunctionLoader, StrictUndefined

from cspi.policy.cutoffs import cutoff_label
from cspi.tasks.report.values import told_apart, value_text
from cspi.tasks.report.wording import percent, signed
from cspi.text import amount


def render_page(template: str, **values: object) -> str:
    return _environment().get_template(template).render(values, style=_read("style.css"))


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
        "cutoff": cutoff_label,
        "percent": percent,
        "signed": signed,
        "text": value_text,
        "told_apart": told_apart,
    }
    return environment


def _read(name: str) -> str:
    return (files("cspi.tasks.report") / name).read_text(encoding="utf-8")
