"""What people do to a policy. Each action is at most one event, so it happens whole or not at all.

An action that returns None found its work already done.
"""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

from cspi.errors import InputError
from cspi.tasks.config.checked import Config
from cspi.tasks.config.sections import RolloutRules, Terms, stated_share
from cspi.tasks.rollout.gate.baseline import against_production, releases_of, stated_production
from cspi.tasks.rollout.gate.conditions import barred_approver, halted, objections
from cspi.tasks.rollout.gate.submission import Submission
from cspi.tasks.rollout.journal import events
from cspi.tasks.rollout.journal.events import Event
from cspi.tasks.rollout.journal.metrics import Metrics
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.rollout.serving.plans import live_plan, usual_plan
from cspi.tasks.runtime.failures import RefusedError
from cspi.text import Label, fold, label_key, listing, quote

_SAME_OCCASION = timedelta(hours=1)


def start(
    journal: Journal,
    submission: Submission,
    signature: Signature,
    stated: RolloutRules | None = None,
    asked: Metrics | None = None,
) -> Event | None:
    """Put a review through the gate and begin its ramp.

    `stated` and `asked` are a config file's rules and metrics. They count if the policy has none.
    """

    def decide(state: State) -> Event | None:
        if state.ramp and state.ramp.candidate.run_id == submission.run_id:
            return None
        if stated and state.rules and stated != state.rules:
            raise InputError(
                f"The config file's [rollout] table ({stated}) is not the policy's recorded one "
                f"({state.rules}). Put it in force with `cspi rollout configure`."
            )
        record, rules = submission.record, state.rules or stated or RolloutRules()
        state = replace(state, rules=rules, stated_metrics=state.stated_metrics or asked)
        broken = objections(submission, state)
        if broken and not (signature.override and all(item.overridable for item in broken)):
            final = " No override passes this." if signature.override else ""
            raise RefusedError(*(o.reason if o.overridable else o.reason + final for o in broken))
        assert record is not None
        assert record.decision is not None
        production, rule = releases_of(record.settings, record.decision, state.production)
        number = state.rollouts + 1
        return events.Started(
            **signature.fields("The review passed the gate."),
            run_id=submission.run_id,
            candidate=replace(rule, number=number, run_id=submission.run_id, look=submission.look),
            production=production,
            rules=rules,
            overridden=tuple(item.condition for item in broken),
            metrics=Metrics.of(record.settings).under(state.metrics),
            data_sha256=record.data.sha256,
        )

    return journal.append(decide)


def approve(journal: Journal, submission: Submission, signature: Signature) -> Event | None:
    def decide(state: State) -> Event | None:
        never = ("finished", "validation", "adopted")
        if reasons := [o.reason for o in objections(submission, state) if o.condition in never]:
            raise RefusedError(*reasons)
        event = events.Approved(**signature.fields("Approved."), run_id=submission.run_id)
        author = barred_approver(submission, state)
        # An author may still take back their own rejection. The gate does not count their name.
        if author and fold(author) == fold(event.by) and not state.has_rejected(event):
            raise RefusedError(
                f"{author} ran this review, and {state.policy} does not let anyone approve their "
                "own. Ask someone else to approve it."
            )
        return None if fold(event.by) in map(fold, state.approvals.get(event.run_id, ())) else event

    return journal.append(decide)


def reject(journal: Journal, submission: Submission, signature: Signature) -> Event | None:
    """Have the gate refuse a review and its reruns."""
    signed = signature.fields()

    def decide(state: State) -> Event | None:
        if any(map(submission.is_review_of, state.standing_releases)):
            raise RefusedError(
                "This review's rule has passed the gate, so a rejection would change nothing that "
                "units get. Withdraw it with `cspi rollout rollback`."
            )
        event = events.Rejected(**signed, run_id=submission.run_id, look=submission.look)
        return None if state.has_rejected(event) else event

    return journal.append(decide)


def halt(
    journal: Journal, signature: Signature, to: str = "none", arm: Label | None = None
) -> Event | None:
    """Treat no one, or with `to="all"` everyone, whatever the rule, the ramp and the holdout.

    Of several arms, everyone gets `arm`, or else the one that production gives.
    """
    if arm is not None and to != "all":
        raise InputError("--arm says what everyone gets, so it needs --to all.")
    if to not in ("none", "all"):
        raise InputError(f"A halt is to none or to all, not to {quote(to)}.")
    signed = signature.fields()

    def decide(state: State) -> Event | None:
        if state.production is None:
            raise RefusedError(
                f"{state.policy} has nothing in production, so there is nothing to halt. `cspi "
                "rollout status` shows the policies, and `cspi rollout reject` stops a review."
            )
        given = _arm_for_all(state, arm) if to == "all" else None
        same_arms = to == "none" or live_plan(state).labels == usual_plan(state).labels
        if state.halt and (state.halt.to, state.halt.arm) == (to, given) and same_arms:
            return None
        return events.Halted(**signed, to=to, arm=given)

    return journal.append(decide)


def resume(journal: Journal, signature: Signature) -> Event | None:
    """End the halt. Units get production, the ramp and the holdout as they stand now."""
    signed = signature.fields()
    return journal.append(lambda state: events.Resumed(**signed) if state.halt else None)


def promote(journal: Journal, signature: Signature, asked: datetime | None = None) -> Event | None:
    """Make the candidate production. `asked` is when the request was made, if not just now.

    A request within the hour after a promotion, with nothing recorded since, repeats it and finds
    it done. One that was already under way has lost a race, and is refused: so of two at once, only
    one is told that it succeeded.
    """
    first_seen, asked = journal.state.rollouts, asked or datetime.now(UTC)
    match journal.state.history:
        case [*_, events.Promoted(at=done)] if done < asked <= done + _SAME_OCCASION:
            return None

    def decide(state: State) -> Event:
        if (ramp := state.ramp) is None or state.rollouts != first_seen:
            raise RefusedError(no_ramp(state, "promote"))
        if state.halt:
            raise RefusedError(f"Nothing is promoted during a halt. {halted(state)}")
        if not ramp.complete and not signature.override:
            raise RefusedError(
                f"The ramp is at {stated_share(ramp.share)}, and must reach 100% through `cspi "
                "rollout check` first. An override skips the stages that are left."
            )
        return events.Promoted(
            **signature.fields("The ramp is complete."),
            run_id=ramp.candidate.run_id,
            overridden=() if ramp.complete else ("stages",),
        )

    return journal.append(decide)


def roll_back(journal: Journal, signature: Signature, run_id: str | None = None) -> Event | None:
    """End the ramp or, with none, bring back the rule before this one.

    Two people who both react to one alarm must not go back two steps. So after a rollback,
    another has to name the review whose rule it withdraws. Within the hour, one that does not
    is taken for an answer to the same alarm. Later it is a new alarm, and must not seem answered.
    """
    signed = signature.fields()

    def decide(state: State) -> Event | None:
        release = state.newest
        move = state.last_move
        undone = move if isinstance(move, events.RolledBack | events.Checked) else None
        repeated = undone if undone and _names(run_id, undone.run_id) else None
        if repeated and datetime.now(UTC) - repeated.at <= _SAME_OCCASION:
            return None
        if release is None or release.run_id is None:
            raise RefusedError(
                f"No rollout of {state.policy} is in service to be rolled back. To stop all "
                "treatment, use `cspi rollout halt`."
            )
        if repeated:
            raise RefusedError(
                f"Nothing changed: run {repeated.run_id} was rolled back on "
                f"{repeated.at:%Y-%m-%d}, and production now treats {release}. To withdraw that "
                f"rule too, give --run {release.run_id}."
            )
        if not _names(run_id, release.run_id):
            raise RefusedError(
                f"The rule to roll back is that of run {release.run_id}. Give that as --run."
            )
        return events.RolledBack(**signed, run_id=release.run_id)

    return journal.append(decide)


def configure(journal: Journal, config: Config, signature: Signature) -> Event | None:
    """Put the config's rules and metrics in force; before any rollout, its baseline too."""
    rules = config.rules or RolloutRules()

    def decide(state: State) -> Event | None:
        production, metrics = None, Metrics.of(config).under(state.metrics)
        if not state.rollouts and not config.follows_production:
            production = stated_production(config)
        in_force = metrics.same_as(state.metrics) and metrics.same_as(state.stated_metrics)
        if in_force and rules == state.rules and production in (None, state.production):
            if state.ramp or (state.metrics and state.metrics.treatment):
                return None
            signed = signature.fields("The journal did not yet hold the treatment.")
            return events.Configured(**signed, rules=rules, metrics=metrics)
        if state.ramp:
            raise RefusedError("The rules cannot change during a ramp. Promote or roll back first.")
        is_change = state.rules not in (None, rules) or state.production or state.metrics
        signed = signature.fields(None if is_change else "First configured.")
        return events.Configured(**signed, rules=rules, production=production, metrics=metrics)

    return journal.append(decide)


def renew(journal: Journal, config: Config, signature: Signature) -> Event | None:
    """Give the baseline a whole new budget, and with it a new chance of a wrong adoption."""
    signed = signature.fields()
    terms = config.schedule.terms if config.schedule else Terms(config.gamma)

    def decide(state: State) -> Event | None:
        baseline = against_production(config, state).baseline_rule
        account = state.account(baseline)
        if account and account.terms == terms and not account.looks:
            return None
        return events.Budgeted(**signed, **state.budget_fields(baseline), terms=terms)

    return journal.append(decide)


def no_ramp(state: State, verb: str) -> str:
    move = state.last_move
    if move is None:
        return f"There is no ramp of {state.policy} to {verb}. `cspi rollout start RUN` begins one."
    done = {events.Promoted: "promoted", events.Started: "started"}.get(type(move), "rolled back")
    return (
        f"There is nothing to {verb}: run {move.run_id} was {done} by {move.by} at "
        f"{move.at:%Y-%m-%d %H:%M:%S} UTC. `cspi rollout start RUN` begins another ramp."
    )


def _arm_for_all(state: State, named: Label | None) -> Label | None:
    rule = usual_plan(state).old
    if not rule.among_several:
        if named is not None and label_key(named) != label_key(rule.labels[1]):
            raise InputError(
                f"Nothing changed: {state.policy} has one treatment, and does not know it as "
                f"{quote(named)}. To give everyone that treatment, leave --arm out."
            )
        return None
    if (arm := rule.arm if named is None else named) is None:
        arms = listing([quote(label) for label in rule.labels[1:]])
        raise InputError(f"Nothing is halted yet. Say with --arm what everyone gets: {arms}.")
    return rule.labels[rule.number_of(arm)]


def _names(given: str | None, run_id: str | None) -> bool:
    """Whether what was typed, if anything, is the start of this id."""
    return given is None or bool(given and run_id and run_id.startswith(given))
