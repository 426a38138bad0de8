"""A policy's state and history, in sentences and as JSON."""

from collections.abc import Iterator
from typing import Any

from cspi.inference.ramp import Reading
from cspi.policy.serving import ServingPlan
from cspi.tasks.config.sections import stated_share
from cspi.tasks.record.codec import encode
from cspi.tasks.rollout.handlers import Outcome, Standing
from cspi.tasks.rollout.journal import events
from cspi.tasks.rollout.journal.events import Event, Release
from cspi.tasks.rollout.journal.state import State, baseline_name
from cspi.tasks.rollout.serving.plans import live_plan
from cspi.tasks.rollout.serving.registry import model_name
from cspi.text import amount, listing, quote

FORMAT = 1


def outcome_json(outcome: Outcome) -> dict[str, Any]:
    """Where the policy stands. `event` is what the command did, if anything."""
    return status_json(outcome.standing) | {
        "event": _event_json(outcome.event) if outcome.event else None,
        "needs_restart": outcome.needs_restart,
        "objections": encode(outcome.objections),
    }


def status_json(standing: Standing) -> dict[str, Any]:
    state, aliases, ramp = standing.state, standing.aliases, standing.state.ramp
    content = {
        "format": FORMAT,
        "policy": state.policy,
        "halt": state.halt,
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
        "drift": standing.drift,
    }
    return dict(encode(content))


def history_json(state: State) -> dict[str, Any]:
    history = [_event_json(event) for event in state.history]
    return {"format": FORMAT, "policy": state.policy, "events": history}


def _event_json(event: Event) -> dict[str, Any]:
    """A learnt score's model is too long to print. The review's record holds it."""
    content = {"kind": events.KINDS[type(event)], **encode(event)}
    for name in ("production", "candidate"):
        if rule := content.get(name):
            rule["learnt"] = rule["learnt"] and True
    return content


def outcome_lines(outcome: Outcome) -> Iterator[str]:
    """What happened, where the policy stands, and what is left to do."""
    if happened := "\n".join(event_lines(outcome.event)) if outcome.event else outcome.unchanged:
        yield from (happened, "")
    yield from status_lines(outcome.standing)
    if advice := restart_advice(outcome):
        yield from ("", advice)


def restart_advice(outcome: Outcome) -> str | None:
    if not outcome.needs_restart:
        return None
    return (
        f"Restart any server of the MLflow model {model_name(outcome.standing.state.policy)}"
        f"{', once the registry is in line' if outcome.registry_fault else ''}. Until then it "
        "goes on treating units by the plan that it started with. `cspi serve` needs no restart."
    )


def warnings_of(outcome: Outcome) -> Iterator[str]:
    for objection in outcome.objections:
        if objection.condition != "approval":
            unless = " without an override" if objection.overridable else ""
            yield f"The gate will refuse this review{unless}. {objection.reason}"
    if (sighting := outcome.standing.drift) and sighting.drift.drifted:
        yield f"On {sighting.at:%Y-%m-%d}, under the plan {sighting.plan}: {sighting}"


def overview_row(standing: Standing) -> list[str]:
    """A policy's name, its plan, whether its scores have drifted, and what units get."""
    state, sighting = standing.state, standing.drift
    drift = "-" if sighting is None else "DRIFTED" if sighting.drift.drifted else "none"
    plan = live_plan(state).name if state.production else "-"
    return [state.policy, plan, drift, in_service(state)]


def in_service(state: State) -> str:
    """What units get now, in a phrase."""
    if state.production is None:
        return "nothing in production"
    if state.halt:
        return f"HALTED: treat {state.halt.whom}"
    plan = live_plan(state)
    parts = [f"treat {plan.new if plan.share == 1 else plan.old}"]
    if 0 < plan.share < 1:
        parts.append(f"for {stated_share(plan.share)}, {plan.new}")
    if plan.holdout:
        parts.append(f"holdout {stated_share(plan.holdout)}")
    return "; ".join(parts)


def status_lines(standing: Standing) -> Iterator[str]:
    return (f"{name + ':':<12}{text}" for name, text in facts(standing))


def facts(standing: Standing) -> Iterator[tuple[str, str]]:
    """Where a policy stands, as headings with their texts."""
    state, aliases = standing.state, standing.aliases
    production, ramp, halt = state.production, state.ramp, state.halt
    suspended = ", once resumed" if halt else ""
    yield "Policy", state.policy
    if halt:
        yield (
            "HALTED",
            f"{halt.whom} is treated, holdout included, since {halt.at:%Y-%m-%d %H:%M} "
            f"UTC ({halt.by}: {halt.reason}); `cspi rollout resume` ends that",
        )
    yield "Production", _sourced(production) + suspended if production else "nothing yet"
    if production and not halt:
        yield from _plan_facts(live_plan(state))
    if ramp:
        yield "Candidate", f"{_sourced(ramp.candidate)}{suspended}"
        command = "resume" if halt else "promote" if ramp.complete else "check DATA"
        yield (
            "Ramp",
            f"{stated_share(ramp.share)} of units, stage {ramp.stage + 1} of "
            f"{len(ramp.stages)}; next, `cspi rollout {command}`",
        )
    if state.rules:
        yield "Rules", str(state.rules)
    if state.metrics:
        unknown = "; the gate takes any treatment until `cspi rollout configure` records it"
        yield "Metrics", f"{state.metrics}{'' if state.metrics.treatment else unknown}"
    for baseline, account in state.accounts.items():
        if production is None or baseline == state.account_key(production):
            yield (
                "Budget",
                f"{account.spent:.4g} spent of {account.terms}, against the baseline "
                f"{baseline_name(baseline)}; looks taken: {account.looks}",
            )
    if "live" in aliases:
        yield "Model", f"models:/{model_name(state.policy)}@live is version {aliases['live']}"
    if sighting := standing.drift:
        seen = "the scores have DRIFTED" if sighting.drift.drifted else str(sighting)
        yield "Drift", f"{sighting.at:%Y-%m-%d %H:%M} UTC, plan {sighting.plan}: {seen}"


def _plan_facts(plan: ServingPlan) -> Iterator[tuple[str, str]]:
    if plan.holdout:
        each = stated_share(plan.holdout / len(plan.labels))
        given = f"are treated and {each} are not"
        if plan.new.among_several:
            given = f"get each of {', '.join(map(quote, plan.labels))}"
        yield (
            "Holdout",
            f"whatever the rule, {each} of units {given}, at random; `cspi rollout "
            "halt` stops that too",
        )
    if plan.columns and not plan.is_plain:
        yield "Reads", listing(plan.columns, 20)


def history_lines(state: State) -> Iterator[str]:
    for event in state.history:
        run = f", run {event.run_id}" if event.run_id else ""
        yield f"{event.at:%Y-%m-%d %H:%M:%S} UTC  {events.KINDS[type(event)]} by {event.by}{run}"
        yield from (f"  {line}" for line in event_lines(event))


def event_lines(event: Event) -> Iterator[str]:
    yield _describe(event)
    if isinstance(event, events.Checked):
        yield from map(_reading_line, event.readings)
        yield from (f"  Doubt: {doubt}" for doubt in event.doubts)


def _describe(event: Event) -> str:
    what = ""
    match event:
        case events.Looked():
            who = "A scheduled" if event.scheduled else "A hand-run"
            what = f"{who} review spent γ = {event.gamma:.4g} on {_baseline(event)}."
        case events.Budgeted():
            what = f"The budget of {_baseline(event)} is {event.terms}, with none spent."
        case events.Configured():
            what = f"Rules: {event.rules}."
            what += f" Metrics: {event.metrics}." if event.metrics else ""
            what += f" Production treats {event.production}." if event.production else ""
        case events.Started():
            first = stated_share(event.rules.stages[0])
            what = f"{first} of units get the rule: treat {event.candidate}."
        case events.Checked():
            what = f"{event.verdict.upper()} at {stated_share(event.share)}."
        case events.Promoted():
            what = "The candidate is now production."
        case events.RolledBack():
            what = "The rule was withdrawn."
        case events.Rejected():
            what = "The review is rejected, so the gate will refuse it."
        case events.Halted():
            what = f"Halted: {event.whom} is treated, holdout included."
        case events.Resumed():
            what = "The halt is over."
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


def _baseline(event: events.OfBudget) -> str:
    return f"the baseline {baseline_name(event.account)}"


def _sourced(release: Release) -> str:
    return f"treat {release}" + (f" (run {release.run_id})" if release.run_id else "")


def _release_json(release: Release | None) -> dict[str, Any] | None:
    shown = ("cutoff", "score", "arm", "labels", "columns", "treat_below", "unit", "run_id")
    return {name: getattr(release, name) for name in shown} if release else None
