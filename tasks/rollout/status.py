"""A policy's state and history, in sentences and as JSON."""

from collections.abc import Iterator, Mapping
from typing import Any

from cspi.inference.ramp import Reading
from cspi.policy.cutoffs import cutoff_label
from cspi.tasks.config.sections import percent
from cspi.tasks.record.codec import encode
from cspi.tasks.rollout.journal import events
from cspi.tasks.rollout.journal.events import Event, Release
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.serving.plans import live_plan
from cspi.tasks.rollout.serving.registry import model_name
from cspi.text import amount

FORMAT = 1


def status_json(state: State, aliases: Mapping[str, int], event: Event | None) -> dict[str, Any]:
    """`event` is what the command did, if anything."""
    ramp = state.ramp
    content = {
        "format": FORMAT,
        "policy": state.policy,
        "event": _event_json(event) if event else None,
        "production": _release_json(state.production),
        "candidate": _release_json(ramp.candidate if ramp else None),
        "share": ramp.share if ramp else None,
        "plan": live_plan(state).name if state.production else None,
        "rules": state.rules,
        "metrics": state.metrics,
        "budgets": [
            {"baseline": baseline, "looks": account.looks, "spent": account.spent}
            | {"limit": account.terms.gamma, "reviews": account.terms.reviews}
            for baseline, account in state.accounts.items()
        ],
        "model": model_name(state.policy) if aliases else None,
        "aliases": aliases,
    }
    return dict(encode(content))


def history_json(state: State) -> dict[str, Any]:
    history = [_event_json(event) for event in state.history]
    return {"format": FORMAT, "policy": state.policy, "events": history}


def _event_json(event: Event) -> dict[str, Any]:
    return {"kind": events.KINDS[type(event)], **encode(event)}


def status_lines(state: State, aliases: Mapping[str, int]) -> Iterator[str]:
    production, ramp = state.production, state.ramp
    yield f"Policy:     {state.policy}"
    yield f"Production: {_sourced(production) if production else 'nothing yet'}"
    if ramp:
        yield f"Candidate:  {_sourced(ramp.candidate)}"
        command = "promote" if ramp.complete else "check DATA"
        yield (
            f"Ramp:       {percent(ramp.share)} of units, stage {ramp.stage + 1} of "
            f"{len(ramp.stages)}; next, `cspi rollout {command}`"
        )
    if state.rules:
        yield f"Rules:      {state.rules}"
    if state.metrics:
        yield f"Metrics:    {state.metrics}"
    for baseline, account in state.accounts.items():
        if production is None or baseline == production.cutoff:
            yield (
                f"Budget:     {account.spent:.4g} spent of {account.terms}, against the baseline "
                f"{cutoff_label(baseline)}; looks taken: {account.looks}"
            )
    if "live" in aliases:
        yield f"Model:      models:/{model_name(state.policy)}@live is version {aliases['live']}"


def history_lines(state: State) -> Iterator[str]:
    for event in state.history:
        run = f", run {event.run_id}" if event.run_id else ""
        yield f"{event.at:%Y-%m-%d %H:%M:%S} UTC  {events.KINDS[type(event)]} by {event.by}{run}"
        yield from (f"  {line}" for line in event_lines(event))


def event_lines(event: Event) -> Iterator[str]:
    yield _describe(event)
    if isinstance(event, events.Checked):
        yield from map(_reading_line, event.readings)


def _describe(event: Event) -> str:
    what = ""
    match event:
        case events.Looked():
            who = "A scheduled" if event.scheduled else "A hand-run"
            what = f"{who} review spent γ = {event.gamma:.4g} on {_baseline(event.baseline)}."
        case events.Budgeted():
            what = f"The budget of {_baseline(event.baseline)} is {event.terms}, with none spent."
        case events.Configured():
            what = f"Rules: {event.rules}."
            what += f" Metrics: {event.metrics}." if event.metrics else ""
            what += f" Production treats {event.production}." if event.production else ""
        case events.Started():
            what = (
                f"{percent(event.rules.stages[0])} of units get the rule: treat {event.candidate}."
            )
        case events.Checked():
            what = f"{event.verdict.upper()} at {percent(event.share)}."
        case events.Promoted():
            what = "The candidate is now production."
        case events.RolledBack():
            what = "The cutoff was withdrawn."
    if overridden := getattr(event, "overridden", ()):
        what += f" OVERRIDE of: {', '.join(overridden)}."
    return f"{what} {event.reason}".strip()


def _reading_line(reading: Reading) -> str:
    if reading.estimate is None or reading.lower_bound is None or reading.upper_bound is None:
        return f"  {reading.name}: too few rows or events to tell"
    return (
        f"  {reading.name}: gain {amount(reading.estimate)} per unit, between "
        f"{amount(reading.lower_bound)} and {amount(reading.upper_bound)}"
    )


def _baseline(cutoff: float) -> str:
    return f"the baseline {cutoff_label(cutoff)}"


def _sourced(release: Release) -> str:
    return f"treat {release}" + (f" (run {release.run_id})" if release.run_id else "")


def _release_json(release: Release | None) -> dict[str, Any] | None:
    shown = ("cutoff", "score", "treat_below", "unit", "run_id")
    return {name: getattr(release, name) for name in shown} if release else None
