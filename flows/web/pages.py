"""Rendering the console's pages. Every value is escaped, and no page runs or fetches anything."""

import re
from functools import cache
from importlib.resources import files
from urllib.parse import quote

from fastapi import Request
from fastapi.responses import HTMLResponse
from jinja2 import Environment, FunctionLoader, StrictUndefined
from markupsafe import Markup, escape

from cspi.tasks.config.sections import stated_share
from cspi.tasks.record.standing import SHORT_ID, qualified
from cspi.tasks.report.wording import signed
from cspi.tasks.rollout import status
from cspi.tasks.rollout.journal.events import KINDS

_NOTHING_OUTSIDE = "default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'"
# A page that no other site may frame cannot be clicked on through a disguise.
PAGE_POLICY = f"{_NOTHING_OUTSIDE}; frame-src 'self'; form-action 'self'; frame-ancestors 'none'"
# Whoever can write to MLflow can replace a report, so it runs nothing and has no origin.
REPORT_POLICY = (
    f"{_NOTHING_OUTSIDE}; form-action 'none'; frame-ancestors 'self'; "
    "sandbox allow-popups allow-popups-to-escape-sandbox"
)


def page(request: Request, template: str, code: int = 200, **values: object) -> HTMLResponse:
    here = quote(request.url.path) if request.method == "GET" else "/"
    values = {"visitor": request.user, "here": here, "notice": None} | values
    return html(_environment().get_template(f"{template}.html").render(values), PAGE_POLICY, code)


def html(text: str, policy: str, code: int = 200) -> HTMLResponse:
    headers = {
        "Content-Security-Policy": policy,
        "Cache-Control": "no-store",
        "Referrer-Policy": "same-origin",
        "X-Content-Type-Options": "nosniff",
    }
    return HTMLResponse(text, code, headers)


def policy_path(policy: str) -> str:
    return f"/policies/{quote(policy, safe='')}"


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FunctionLoader(lambda name: _read("cspi.flows.web", f"templates/{name}")),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    sheets = (("cspi.tasks.report", "style.css"), ("cspi.flows.web", "templates/console.css"))
    environment.globals["style"] = "\n".join(_read(*sheet) for sheet in sheets)
    environment.filters |= {
        "event_lines": status.event_lines,
        "in_service": status.in_service,
        "kind": lambda event: KINDS[type(event)],
        "stated_share": stated_share,
        "policy_path": policy_path,
        "qualified": qualified,
        "short": lambda run_id: run_id[:SHORT_ID],
        "signed": signed,
        "time": "{:%Y-%m-%d %H:%M} UTC".format,
        "with_code": _with_code,
        "worded": lambda rule: rule.describe(typeset=True),
    }
    return environment


def _with_code(text: str) -> Markup:
    """Set a sentence's `commands` as code. The rest stays escaped."""
    return Markup(re.sub("`(cspi [^`]*)`", r"<code>\1</code>", str(escape(text))))


def _read(package: str, name: str) -> str:
    return (files(package) / name).read_text(encoding="utf-8")
