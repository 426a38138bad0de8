"""OpenFeature's remote evaluation protocol (OFREP), with each policy as a flag, and batches."""

import asyncio
import hashlib
import json
from typing import Any

from fastapi import FastAPI, Request, Response

from cspi.errors import InputError
from cspi.flows.web.following import Follower, Served
from cspi.flows.web.health import Meters
from cspi.policy.serving import ServingPlan
from cspi.text import Header, quote

FLAGS = "/ofrep/v1/evaluate/flags"
BATCH = "/batch/v1/evaluate/flags"
MOST_BATCH_BYTES = 8 * 1024 * 1024
MOST_BATCH_UNITS = 10_000

_ID = "targetingKey"
_REASONS = {"halted": "DISABLED", "holdout": "SPLIT", "candidate": "SPLIT"}

Json = dict[str, Any]


class UnanswerableError(Exception):
    """A request or a unit that gets one of OFREP's error codes in place of an arm."""

    def __init__(self, code: str, details: str, status: int = 400) -> None:
        self.code, self.details, self.status = code, details, status


def add_routes(app: FastAPI, follower: Follower, meters: Meters) -> None:
    routes = _Routes(follower, meters)
    # Plain routes, since FastAPI's reading of parameters takes longer than the answer itself.
    app.add_route(f"{FLAGS}/{{policy}}", routes.one_flag, ["POST"])
    app.add_route(FLAGS, routes.every_flag, ["POST"])
    app.post(f"{BATCH}/{{policy}}", max_body_size=MOST_BATCH_BYTES)(routes.batch)


class _Routes:
    def __init__(self, follower: Follower, meters: Meters) -> None:
        self._follower, self._meters = follower, meters

    async def one_flag(self, request: Request) -> Response:
        policy, body = request.path_params["policy"], await request.body()
        try:
            return _json(self._answer(self._served(policy), _parse(body).get("context", {})))
        except UnanswerableError as error:
            return _json(self._failure(policy, error), error.status)

    async def every_flag(self, request: Request) -> Response:
        """The ETag is the answer's own hash, so it changes with the context as with the plans."""
        try:
            context = _checked_context(_parse(await request.body()).get("context", {}))
        except UnanswerableError as error:
            return _json(self._failure(None, error), error.status)
        policies = sorted({*self._follower.served, *self._follower.faults})
        response = _json({"flags": [self._flag(policy, context) for policy in policies]})
        etag = f'"{hashlib.sha256(response.body).hexdigest()[:32]}"'
        if etag in request.headers.get("if-none-match", ""):
            response = Response(status_code=304)
        response.headers["ETag"] = etag
        return response

    async def batch(self, request: Request, policy: str) -> Response:
        # Not in FastAPI's own threads, which pages may fill while they wait for MLflow.
        return await asyncio.to_thread(self._batch, policy, await request.body())

    def _batch(self, policy: str, body: bytes) -> Response:
        try:
            served, contexts = self._served(policy), _parse(body).get("contexts")
            if not isinstance(contexts, list):
                raise UnanswerableError(
                    "PARSE_ERROR", 'Send {"contexts": [...]}, one for each unit.'
                )
            if len(contexts) > MOST_BATCH_UNITS:
                most = f"A batch holds at most {MOST_BATCH_UNITS:,} units. Split this one."
                raise UnanswerableError("GENERAL", most, 413)
        except UnanswerableError as error:
            return _json(self._failure(policy, error), error.status)
        results = [self._result(served, context) for context in contexts]
        return _json({"key": policy, "plan": served.plan.name, "results": results})

    def _served(self, policy: str) -> Served:
        if served := self._follower.served.get(policy):
            return served
        if fault := self._follower.faults.get(policy):
            raise UnanswerableError("GENERAL", fault, 500)
        unsure = " MLflow cannot be read now, so a new one is unseen." * bool(self._follower.outage)
        missing = f"No policy {quote(policy)} has anything in production.{unsure}"
        raise UnanswerableError("FLAG_NOT_FOUND", missing, 404)

    def _flag(self, policy: str, context: object) -> Json:
        try:
            return self._answer(self._served(policy), context)
        except UnanswerableError as error:
            return self._failure(policy, error)

    def _result(self, served: Served, context: object) -> Json:
        try:
            return self._answer(served, context)
        except UnanswerableError as error:
            return self._failure(served.state.policy, error)

    def _answer(self, served: Served, context: object) -> Json:
        plan, policy = served.plan, served.state.policy
        try:
            given = served.answer(*_unit(plan, _checked_context(context)))
        except ValueError as error:
            raise UnanswerableError("INVALID_CONTEXT", str(error)) from None
        metadata: Json = {"propensity": given.propensity, "group": given.group, "plan": plan.name}
        metadata.update(zip(plan.chance_columns, given.chances, strict=False))
        if stale := served.stale_seconds:
            metadata["stale_seconds"] = stale
        variant = str(given.arm)
        self._meters.answers.labels(policy, plan.name, given.group, variant).inc()
        return {
            "key": policy,
            "value": given.treated,
            "reason": _REASONS.get(given.group, "TARGETING_MATCH"),
            "variant": variant,
            "metadata": metadata,
        }

    def _failure(self, policy: str | None, error: UnanswerableError) -> Json:
        known = policy if policy in self._follower.served else ""
        self._meters.refusals.labels(known, error.code).inc()
        failure = {"errorCode": error.code, "errorDetails": error.details}
        return {"key": policy} | failure if policy else failure


def _unit(plan: ServingPlan, context: Json) -> tuple[Any, Json]:
    """A unit's id and the cells that the plan reads, found despite case as in a table's header.

    A cell named as the policy's id comes before the targeting key: a policy that randomises
    households may be asked about a person.
    """
    if plan.halted:
        return None, {}
    header, cells = Header(context), {}
    for name in (plan.unit, *plan.columns):
        if name in header:
            cells[name] = context[name if name in context else header.find(name, "context")]
            if isinstance(cells[name], list | dict):
                raise InputError(f"{quote(name)} must be a single value.")
    identity = context.get(_ID) if cells.get(plan.unit) is None else cells[plan.unit]
    if isinstance(identity, bool | list | dict):
        raise InputError("The unit's id must be a text or a number.")
    if identity in (None, "") and plan.needs_ids:
        raise UnanswerableError("TARGETING_KEY_MISSING", f"Give the unit's {plan.unit} as {_ID}.")
    return identity, cells


def _checked_context(context: object) -> Json:
    if not isinstance(context, dict):
        raise UnanswerableError("INVALID_CONTEXT", "A context must be a JSON object.")
    return context


def _parse(body: bytes) -> Json:
    try:
        content = json.loads(body or b"{}")
    except (ValueError, RecursionError) as error:
        raise UnanswerableError("PARSE_ERROR", f"The body is not JSON: {error}") from None
    if not isinstance(content, dict):
        raise UnanswerableError("PARSE_ERROR", "The body must be a JSON object.")
    return content


def _json(content: Json, status: int = 200) -> Response:
    return Response(json.dumps(content), status, media_type="application/json")
