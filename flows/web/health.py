"""How the server is doing: `/health` for a probe or a person, and `/metrics` for Prometheus."""

from collections.abc import Callable, Iterator
from typing import Any

from fastapi import FastAPI, Response
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, Counter, generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from cspi.flows.web.following import Follower, Served

FORMAT = 1

_GAUGES: dict[str, tuple[str, Callable[[Served], float]]] = {
    "cspi_plan_age_seconds": ("Since the journal last confirmed the plan.", lambda one: one.age),
    "cspi_halted": ("Whether the policy is halted.", lambda one: one.plan.halted),
    "cspi_drifted": ("Whether the latest scores have drifted.", lambda one: one.drifted),
}


class Meters(Collector):
    """No label's value comes from a request, so no caller can make the series grow."""

    def __init__(self, follower: Follower) -> None:
        self._follower, self.registry = follower, CollectorRegistry()
        self.answers = Counter(
            "cspi_answers",
            "Units that were given an arm.",
            ("policy", "plan", "group", "variant"),
            registry=self.registry,
        )
        self.refusals = Counter(
            "cspi_refusals",
            "Units and requests that got an error.",
            ("policy", "code"),
            registry=self.registry,
        )
        self.registry.register(self)

    def collect(self) -> Iterator[GaugeMetricFamily]:
        for name, (meaning, value_of) in _GAUGES.items():
            gauge = GaugeMetricFamily(name, meaning, labels=("policy", "plan"))
            for policy, served in self._follower.served.items():
                gauge.add_metric((policy, served.plan.name), value_of(served))
            yield gauge


def add_routes(app: FastAPI, follower: Follower, meters: Meters) -> None:
    @app.get("/health")
    async def health() -> Response:
        """A stale server answers 200 too: taking it out of service would leave no plan at all."""
        served = follower.served
        stale = follower.faults or any(one.stale_seconds for one in served.values())
        return JSONResponse(
            {
                "format": FORMAT,
                "status": "stale" if stale else "ok",
                "outage": follower.outage,
                "faults": follower.faults,
                "policies": {policy: _health_of(one) for policy, one in sorted(served.items())},
            }
        )

    @app.get("/metrics")
    async def metrics() -> Response:
        return Response(generate_latest(meters.registry), media_type=CONTENT_TYPE_LATEST)


def _health_of(served: Served) -> dict[str, Any]:
    return {
        "plan": served.plan.name,
        "halted": served.plan.halted,
        "stale_seconds": served.stale_seconds,
        "drifted": served.drifted,
        "drift": served.unwatched or (str(served.sighting) if served.sighting else None),
    }
