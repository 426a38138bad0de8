"""What is served: from a policy's state to the plan behind each alias."""

from collections.abc import Iterable
from dataclasses import replace

from cspi.errors import InputError
from cspi.policy.cutoffs import parse_cutoff
from cspi.policy.rule import Rule
from cspi.policy.serving import ServingPlan
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.rollout.journal.events import Release
from cspi.tasks.rollout.journal.state import State
from cspi.text import fold

_LOGGED = ("treatment", "propensity", "group", "plan", "assigned_at")


def live_plan(state: State) -> ServingPlan:
    """What units get now."""
    if (halt := state.halt) is None:
        return usual_plan(state)
    # The arms are those that the halt found: a rollback or a new config must not change them.
    plan = usual_plan(state.before(halt))
    score = "" if plan.old.learnt else plan.old.score
    rule = Rule(score=score, cutoff=parse_cutoff(halt.to), arm=halt.arm, labels=plan.labels)
    return ServingPlan(name=f"halt-{halt.to}", unit=plan.unit, old=rule, new=rule, halted=True)


def usual_plan(state: State) -> ServingPlan:
    """What units get unless the policy is halted. During a ramp, that is the two rules mixed."""
    if state.production is None:
        raise InputError(
            f"The policy {state.policy} has nothing in production. Roll out a review with `cspi "
            "rollout start RUN`, or put today's cutoff there with `cspi rollout configure`."
        )
    production, ramp = _alone(state, state.production), state.ramp
    if ramp is None:
        return production
    old = ramp.old
    if not (old.needs_its_score or old.ranks_like(ramp.candidate)):
        old = replace(old, score="", learnt=None)  # Units need not bring a score that has no say.
    return replace(
        production,
        name=f"rollout-{ramp.candidate.number}/stage-{ramp.stage + 1}",
        unit=ramp.candidate.unit,
        old=old,
        new=ramp.candidate.rule,
        share=ramp.share,
        ramp_salt=f"{state.policy}/ramp-{ramp.candidate.number}",
    )


def plans_by_alias(state: State) -> dict[str, tuple[ServingPlan, Release]]:
    """Each alias's plan, and the release that it comes from. What units get comes first."""
    if state.production is None:
        return {}
    candidate = state.ramp.candidate if state.ramp else None
    plans = {
        "live": (live_plan(state), candidate or state.production),
        "production": (_alone(state, state.production), state.production),
    }
    plans |= {"candidate": (_alone(state, candidate), candidate)} if candidate else {}
    if state.halt:  # It must reach a server of any alias.
        halted = live_plan(state)
        return dict.fromkeys(plans, (halted, Release(**vars(halted.old), unit=halted.unit)))
    return plans


def _alone(state: State, release: Release) -> ServingPlan:
    """The plan of one release. Each draws a new holdout, so that no unit stays in it for ever."""
    return ServingPlan(
        name=f"rollout-{release.number}",
        unit=release.unit,
        old=release.rule,
        new=release.rule,
        holdout=float((state.rules or RolloutRules()).holdout),
        holdout_salt=f"{state.policy}/holdout-{release.number}",
    )


def clashes_with_log(columns: Iterable[str], plan: ServingPlan) -> list[str]:
    """Those of a table's columns whose names the plan's log of assignments has for its own."""
    own = {*_LOGGED, *map(fold, plan.chance_columns), *["arm"] * plan.names_arms}
    return [name for name in columns if fold(name) in own]
