"""The console's routes. They show and do what the handlers of `cspi rollout` do."""

import re
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import APIRouter, Depends, FastAPI, Form, HTTPException, Request, Response
from fastapi.responses import RedirectResponse
from mlflow.exceptions import MlflowException

from cspi.errors import InputError
from cspi.flows.web.access import SESSION_SECONDS, Access, Visitor, may_view
from cspi.flows.web.following import Follower
from cspi.flows.web.pages import REPORT_POLICY, html, page, policy_path
from cspi.tasks.record.store import load_report
from cspi.tasks.report.summary import key_figures, verdict
from cspi.tasks.rollout import handlers, status
from cspi.tasks.rollout.journal.events import KINDS
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.rollout.journal.store import all_policies
from cspi.tasks.rollout.serving.plans import usual_plan
from cspi.tasks.runtime import ServerError
from cspi.tasks.runtime.failures import RefusedError, describe_failure

COOKIE = "cspi_session"
SIGN_IN = "/sign-in"
LONGEST_REASON = 2_000

_OWN_PAGE = re.compile(r"/((policies|reviews)/[\w%.-]+)?", re.ASCII)

Field = Annotated[str, Form()]


@dataclass(frozen=True)
class Notice:
    """What came of a visitor's change, for the next page that they see."""

    headline: str
    lines: list[str]


class DeniedError(HTTPException):
    """The visitor may not do this."""


def add_routes(app: FastAPI, access: Access, follower: Follower) -> None:
    app.state.access, app.state.follower, app.state.notices = access, follower, {}
    app.include_router(_pages)
    app.include_router(_changes)
    for kind in (DeniedError, InputError, ServerError, MlflowException):
        app.add_exception_handler(kind, _error_page)


def sign_in_page(request: Request, code: int = 200, problem: str = "", **values: str) -> Response:
    return page(request, "sign_in", code, problem=problem, **values)


def _reader(request: Request) -> None:
    if request.app.state.access.require_token and not may_view(request.user.roles):
        raise DeniedError(403, "This token is for asking about units, and not for the console.")


def _sender(request: Request, form_key: Field = "") -> Visitor:
    visitor: Visitor | None = request.user
    if visitor is None:
        raise DeniedError(401, "Nothing changed. Sign in, and try again.")
    if not visitor.sent(form_key):
        raise DeniedError(403, "Nothing changed: that form is not from this sign-in. Reload it.")
    return visitor


def _signed_by(role: str) -> Any:
    """The name is the visitor's own, whatever the form holds."""

    def signature(visitor: Annotated[Visitor, Depends(_sender)], reason: Field = "") -> Signature:
        if role not in visitor.roles:
            raise DeniedError(403, f"Nothing changed: {visitor.name} lacks the role {role}.")
        if not 0 < len(reason.strip()) <= LONGEST_REASON:
            raise InputError(f"Give a reason, in at most {LONGEST_REASON:,} characters.")
        return Signature(visitor.name, reason)

    return Depends(signature)


Approver = Annotated[Signature, _signed_by("approver")]
Operator = Annotated[Signature, _signed_by("operator")]

_pages, _changes = APIRouter(dependencies=[Depends(_reader)]), APIRouter()


@_pages.get("/")
def overview(request: Request) -> Response:
    """One policy that cannot be read must not bar the way to halting another."""
    policies, unreadable = [], {}
    waiting: list[handlers.Candidacy] = []
    for policy in all_policies():
        try:
            policies.append(standing := handlers.standing(policy))
            waiting += handlers.waiting(standing.state)
        except InputError as error:
            unreadable[policy] = str(error)
    return _show(request, "overview", policies=policies, waiting=waiting, unreadable=unreadable)


@_pages.get("/policies/{policy}")
def policy_page(request: Request, policy: str) -> Response:
    standing = handlers.standing(policy)
    return _show(
        request,
        "policy",
        state=standing.state,
        drift=standing.drift,
        arms=usual_plan(standing.state).labels[1:] if standing.state.production else (),
        facts=list(status.facts(standing)),
        reviews=handlers.reviews(policy),
        waiting=list(handlers.waiting(standing.state)),
    )


@_pages.get("/reviews/{run}")
def review_page(request: Request, run: str) -> Response:
    case = handlers.candidacy(run)
    record = case.record
    figures = key_figures(record.decision) if record.decision else []
    return _show(request, "review", case=case, verdict=verdict(record), figures=figures)


@_pages.get("/reviews/{run}/report")
def report(run: str) -> Response:
    return html(load_report(run), REPORT_POLICY)


@_changes.get(SIGN_IN)
def ask_for_token(request: Request, then: str = "/") -> Response:
    return sign_in_page(request, here=then)


@_changes.post(SIGN_IN)
async def sign_in(request: Request, token: Field = "", then: Field = "/") -> Response:
    if (session := request.app.state.access.sign_in(token)) is None:
        return sign_in_page(request, 401, "That token does not open the console.", here=then)
    response = RedirectResponse(then if _OWN_PAGE.fullmatch(then) else "/", 303)
    secure = request.headers.get("origin", request.url.scheme).startswith("https")
    response.set_cookie(COOKIE, session, SESSION_SECONDS, secure=secure, httponly=True)
    return response


@_changes.post("/sign-out")
async def sign_out(request: Request, visitor: Annotated[Visitor, Depends(_sender)]) -> Response:
    request.app.state.access.sign_out(visitor)
    response = RedirectResponse("/", 303)
    response.delete_cookie(COOKIE)
    return response


@_changes.post("/reviews/{run}/approve")
def approve(request: Request, run: str, signature: Approver) -> Response:
    return _done(request, handlers.approve(run, signature), f"/reviews/{run}")


@_changes.post("/reviews/{run}/reject")
def reject(request: Request, run: str, signature: Approver) -> Response:
    return _done(request, handlers.reject(run, signature), f"/reviews/{run}")


@_changes.post("/policies/{policy}/halt")
def halt(request: Request, policy: str, signature: Operator, to: Field = "none") -> Response:
    """`to` is none, all or, with several arms, all:ARM."""
    whom, _, arm = to.partition(":")
    return _done(request, handlers.halt(policy, signature, whom, arm or None))


@_changes.post("/policies/{policy}/resume")
def resume(request: Request, policy: str, signature: Operator, halts: Field = "") -> Response:
    """`halts` counts those that the page knew: an old page must not end a later one."""
    if halts and halts != str(len(handlers.standing(policy).state.halts)):
        raise RefusedError("The policy was halted anew since that page was shown. Read why first.")
    return _done(request, handlers.resume(policy, signature))


@_changes.post("/policies/{policy}/rollback")
def roll_back(request: Request, policy: str, signature: Operator, run: Field = "") -> Response:
    return _done(request, handlers.roll_back(policy, signature, run or None))


def _show(request: Request, template: str, **values: object) -> Response:
    shared = request.app.state
    notice = shared.notices.pop(request.user.name, None) if request.user else None
    return page(request, template, 200, notice=notice, follower=shared.follower, **values)


def _done(request: Request, outcome: handlers.Outcome, then: str | None = None) -> Response:
    """Redirect, so that reloading the page does not make the change again."""
    event = outcome.event
    headline = f"Recorded: {KINDS[type(event)]} by {event.by}." if event else outcome.unchanged
    left = (outcome.registry_fault, status.restart_advice(outcome))
    request.app.state.notices[request.user.name] = Notice(headline, list(filter(None, left)))
    return RedirectResponse(then or policy_path(outcome.standing.state.policy), 303)


def _error_page(request: Request, error: Exception) -> Response:
    if isinstance(error, DeniedError):
        code, title, problems = error.status_code, "Not allowed", [error.detail]
    elif isinstance(error, RefusedError):
        code, title, problems = 409, "Refused", list(error.problems)
    elif isinstance(error, InputError):
        code, title = (404, "Cannot be shown") if request.method == "GET" else (400, "Not done")
        problems = list(error.problems)
    else:
        code, title, problems = 503, "MLflow cannot be used", [describe_failure(error)]
    return page(request, "error", code, title=title, problems=problems)
