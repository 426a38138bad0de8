"""The gate: what a review must meet before its rule reaches anyone."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from cspi.policy.cutoffs import cutoff_label
from cspi.policy.rule import Rule
from cspi.policy.serving import ServingPlan
from cspi.results import Decision
from cspi.tasks.config.sections import RolloutRules
from cspi.tasks.record.model import Record
from cspi.tasks.record.standing import SHORT_ID, weaknesses_of
from cspi.tasks.rollout.gate.baseline import needs_no_column
from cspi.tasks.rollout.gate.submission import Submission
from cspi.tasks.rollout.journal.metrics import Metrics, Treatment
from cspi.tasks.rollout.journal.state import Look, State
from cspi.tasks.rollout.serving.plans import clashes_with_log
from cspi.tasks.tables import Source
from cspi.text import fold, label_key, quote

_OVERRIDE = "--override --by NAME --reason TEXT"


@dataclass(frozen=True)
class Objection:
    condition: str
    fault: str
    remedy: str
    overridable: bool

    @property
    def reason(self) -> str:
        return f"{self.fault} {self.remedy}"


def objections(submission: Submission, state: State) -> list[Objection]:
    """List every condition of the gate that the review breaks."""
    record = submission.record
    if record and not record.passed_validation:
        remedy = "Mend what its report lists, and review again."
        return [Objection("validation", "The review's data failed validation.", remedy, False)]
    if record is None or record.decision is None or submission.status != "FINISHED":
        fault = f"The run did not finish, or was deleted: it is {submission.status}."
        return [Objection("finished", fault, "Review again.", False)]
    case = _Case(submission, record, record.decision, state)
    return [
        Objection(condition, *found, overridable)
        for condition, (breach, overridable) in _CONDITIONS.items()
        if (found := breach(case))
    ]


def barred_approver(submission: Submission, state: State) -> str | None:
    """Whoever first reviewed these rows with these settings, if the policy bars their approval."""
    look = _look_of(submission, state)
    return None if _rules_of(submission, state).self_approval or look is None else look.event.by


def approvals(submission: Submission, state: State) -> tuple[list[str], int]:
    """The names whose approval counts, and how many are needed."""
    names = {fold(name): name for name in state.approvals.get(submission.run_id, ())}
    names.pop(fold(barred_approver(submission, state) or ""), None)
    return list(names.values()), _rules_of(submission, state).approvals


def halted(state: State) -> str:
    """Say that the policy is halted, and how to end that."""
    return " ".join(_halt_and_remedy(state) or ())


def _window(settings: Mapping[str, Any]) -> tuple[datetime | None, datetime | None]:
    """The times between which a review's rows lie, as far as its settings tell."""
    source = Source(**{key: settings[key] for key in ("data", "time_column", "since", "until")})
    return source.since, source.until


def _look_of(submission: Submission, state: State) -> Look | None:
    return state.looks.get(submission.look or "")


def _rules_of(submission: Submission, state: State) -> RolloutRules:
    own = submission.record.rules if submission.record else None
    return (state.rules or own or RolloutRules()).held_to(own)


@dataclass(frozen=True)
class _Case:
    submission: Submission
    record: Record
    decision: Decision
    state: State

    @property
    def look(self) -> Look | None:
        return _look_of(self.submission, self.state)

    @property
    def production(self) -> Rule | None:
        """The rule in production with the review's arms, if the review had those that it gives."""
        release = self.state.production
        return release and release.rule.among(self.decision.labels, self.decision.baseline_arm)

    @property
    def first_seen(self) -> datetime:
        """When these rows were first reviewed with these settings. A rerun is no newer."""
        return self.look.event.at if self.look else self.record.lineage.started


_Breach = tuple[str, str] | None  # The fault, and its remedy.


def _adopted(case: _Case) -> _Breach:
    if case.decision.adopted:
        return None
    return "The review's decision is to keep the baseline.", "Review again when there are new rows."


def _guarantee(case: _Case) -> _Breach:
    if "no guarantee" not in weaknesses_of(case.record):
        return None
    return (
        f"The method {case.decision.method} carries no guarantee.",
        "Review with the default method.",
    )


def _guard(case: _Case) -> _Breach:
    if "no guard" not in weaknesses_of(case.record):
        return None
    return (
        "The bounds were made without the small-sample guard, so on rare or skewed outcomes they "
        "fail far more often than γ.",
        "Review with the default method, and without --no-guard.",
    )


def _no_doubts(case: _Case) -> _Breach:
    if not (doubts := case.decision.doubts or case.submission.unchecked_doubts):
        return None
    return (
        f"The data casts doubt on the guarantee. {' '.join(doubts)}",
        f"Mend that and review again. If you know the doubt to be unfounded, give {_OVERRIDE}.",
    )


def _same_score(case: _Case) -> _Breach:
    """Object if the review knew nothing of production's score. One that it beat is welcome."""
    production, baseline = case.state.production, case.decision.baseline_rule
    if production is None or production.ranks_like(baseline):
        return None
    settings = case.record.settings
    challenged = fold(production.score) in map(fold, settings.get("challengers") or ())
    if production.needs_its_score:
        known = challenged or fold(production.score) == fold(settings["score"] or "")
        if known and production.treat_below == baseline.treat_below:
            return None  # It had the score, and tested against another baseline.
    elif (
        needs_no_column(production, settings)
        or challenged
        or any(old.ranks_like(baseline) for old in case.state.releases)
    ):
        return None
    return (
        f"The review treats {case.decision.rule.ranking}, and did not test that against "
        f"production, which treats {production.ranking}.",
        "Review with --baseline production, and any other score as a --challenger. Another "
        "direction needs a policy name of its own.",
    )


def _has_the_arms(case: _Case) -> _Breach:
    if case.state.production is None or case.production is not None:
        return None
    return (
        f"Production treats {case.state.production}, and the review did not have that arm.",
        "Review with --baseline production, and name every arm with --treated.",
    )


def _can_be_logged(case: _Case) -> _Breach:
    """A lone score may have any name in a table of units, but other columns must keep theirs."""
    old, new = case.production or case.decision.baseline_rule, case.decision.rule
    plan = ServingPlan(name="", unit="", old=old, new=new)
    if plan.can_rename_score or not (clashes := clashes_with_log(plan.columns, plan)):
        return None
    return (
        f"The rollout would read a column {quote(clashes[0])}, a name that the log of `cspi "
        "assign` has for its own. So no log could be written, and the ramp could not be checked.",
        "Rename that column in the data, and review again.",
    )


def _same_baseline(case: _Case) -> _Breach:
    production, baseline = case.production, case.decision.baseline_rule
    if production is None or production.treats_like(baseline):
        return None
    if production.ranks_like(baseline) and not production.among_several:
        fault = (
            f"The review tested against the cutoff {cutoff_label(baseline.cutoff)}, and production "
            f"has {cutoff_label(production.cutoff)}."
        )
    else:
        fault = f"The review tested against treating {baseline}; production treats {production}."
    return fault, "Review with --baseline production."


def _same_metrics(case: _Case) -> _Breach:
    agreed = case.state.metrics
    asked = Metrics.of(case.record.settings).under(agreed)
    if not (departures := list(asked.departures(agreed)) if agreed else []):
        return None
    return (
        f"The review does not ask the policy's question: {'; '.join(departures)}.",
        "Review with the policy's settings, or change them with `cspi rollout configure CONFIG "
        "--reason TEXT`.",
    )


def _uncontradicted(case: _Case) -> _Breach:
    later = [keep for keep in case.submission.keeps if keep[1] > case.first_seen]
    if not later:
        return None
    run_id, started = later[0]
    return (
        f"A later review of the same file or rows, run {run_id} of {started:%Y-%m-%d}, says to "
        "keep the baseline.",
        f"See why with `cspi compare {case.submission.run_id[:SHORT_ID]} {run_id[:SHORT_ID]}`. If "
        f"the later one is the mistake, give {_OVERRIDE}.",
    )


def _new_rows(case: _Case) -> _Breach:
    """Object to rows that are known to be old. Without a time column, rows cannot be dated."""
    state, settings = case.state, case.record.settings
    if (promoted := state.fresh_since) is None:
        return None
    since, _ = _window(settings)
    if case.record.data.sha256 in (state.chosen_on.get(old.number) for old in state.releases):
        fault = "The review read the very rows that led to the rule in production"
    elif settings["time_column"] is not None and (since is None or since < promoted):
        fault = "The review's time window lets in rows from before the last promotion"
    else:
        return None
    return (
        f"{fault}, so its test has no guarantee.",
        "Review only rows logged since then: with a time_column, give --since "
        f"{promoted.isoformat()}.",
    )


def _no_halted_rows(case: _Case) -> _Breach:
    """Object if a halt's rows may have passed for an arm of the experiment.

    A review leaves out those that the log marks. One that reads the logged propensity sees their
    0 or 1, and tests no rule that moves them.
    """
    settings = case.record.settings
    stated, treatment = settings["propensity"], Treatment.of(settings)
    chances = stated.values() if isinstance(stated, Mapping) else [stated]
    reads_propensity = all(isinstance(chance, str) and chance != "fit" for chance in chances)
    is_logged = treatment.is_logged or fold(treatment.column) == "arm"
    may_be_a_log = settings["time_column"] is not None or is_logged
    if case.record.data.halted_rows is not None or reads_propensity or not may_be_a_log:
        return None
    earlier = (halt for halt in reversed(case.state.halts) if halt.event.at < case.first_seen)
    if (halt := next((h for h in earlier if h.overlaps(*_window(settings))), None)) is None:
        return None
    return (
        f"The review may hold rows from the halt {halt}, and would take them for randomised.",
        "Keep the log's plan column in the data, so that a review can leave those rows out.",
    )


def _is_a_change(case: _Case) -> _Breach:
    """Object to the rule in production, whatever the override.

    Its ramp would move no unit, so no check could end it, and it would bar every other ramp.
    """
    production, decision = case.production, case.decision
    if not (production and decision.adopted and production.treats_like(decision.rule)):
        return None
    return (
        f"The rule to treat {decision.rule} is in production already.",
        "To look for a better one, review with --baseline production.",
    )


def _fresh(case: _Case) -> _Breach:
    age = (datetime.now(UTC) - case.first_seen) / timedelta(days=1)
    limit = _rules_of(case.submission, case.state).max_age_days
    if age <= limit:
        return None
    return (
        f"The review is stale: its rows were first reviewed with its settings {age:.3g} days ago, "
        f"and the policy allows {limit:g}.",
        "Review newer rows.",
    )


def _within_budget(case: _Case) -> _Breach:
    if case.look is None:
        fault = "The policy's journal has no record that this review was charged to its budget."
        return fault, "Review again."
    if case.look.within_budget:
        return None
    account = case.look.account
    return (
        f"The review is over the error budget: it was look {account.looks} at this baseline, and "
        f"took the spending to {account.spent:.4g} of {account.terms}.",
        f"Review new rows after `cspi rollout renew`, or accept the risk with {_OVERRIDE}.",
    )


def _approved(case: _Case) -> _Breach:
    names, needed = approvals(case.submission, case.state)
    if len(names) >= needed:
        return None
    author = barred_approver(case.submission, case.state)
    others = f", from others than its author, {author}" if author else ""
    return (
        f"The review has {len(names)} of the {needed} approvals that the policy requires{others}.",
        f"Each approver runs `cspi rollout approve {case.submission.run_id} --by NAME`.",
    )


def _not_rejected(case: _Case) -> _Breach:
    for event in reversed(case.state.rejections):
        if case.submission.is_review_of(event):
            return (
                f'{event.by} rejected this review on {event.at:%Y-%m-%d}: "{event.reason}"',
                f"They can take that back with `cspi rollout approve {event.run_id}`.",
            )
    return None


def _not_withdrawn(case: _Case) -> _Breach:
    """Object to a rule that moves any unit the way that a withdrawn rule moved it."""
    move = (case.production or case.decision.baseline_rule, case.decision.rule)
    for past in reversed(case.state.withdrawals):
        rerun = case.submission.is_review_of(past.release)
        if rerun or (case.decision.adopted and _overlap(move, (past.restored, past.release))):
            return (
                f"The rule repeats all or part of a move that {past.event.by} rolled back on "
                f"{past.event.at:%Y-%m-%d}, from treating {past.restored} to {past.release}: "
                f'"{past.event.reason}"',
                f"If that no longer holds, say why with {_OVERRIDE}.",
            )
    return None


def _overlap(one: tuple[Rule, Rule], other: tuple[Rule, Rule]) -> bool:
    """Whether two moves, each from one rule to another, can take a unit to the same arm.

    Moves to different scores are different moves, but a score that is learnt again is not new.
    """
    ends, rules = (one[1], other[1]), (*one, *other)
    if all(rule.needs_its_score for rule in ends) and not ends[0].ranks_like(ends[1]):
        return all(rule.learnt for rule in ends)
    edges = np.array([0.0, *(rule.cutoff for rule in rules if np.isfinite(rule.cutoff))])
    values = np.concatenate([edges, np.nextafter(edges, np.inf), np.nextafter(edges, -np.inf)])
    names = list({fold(rule.score) for rule in rules})
    scores = dict(zip(names, map(np.ravel, np.meshgrid(*[values] * len(names))), strict=True))
    several = any(rule.among_several for rule in rules)
    old, new, its_old, its_new = (
        np.where(rule.treats(scores[fold(rule.score)]), label_key(rule.arm) if several else "1", "")
        for rule in rules
    )
    return bool(((old != new) & (its_old != its_new) & (new == its_new)).any())


def _no_other_ramp(case: _Case) -> _Breach:
    if (ramp := case.state.ramp) is None:
        return None
    return (
        f"The ramp of run {ramp.candidate.run_id} is under way.",
        "Promote it or roll it back first.",
    )


def _halt_and_remedy(state: State) -> _Breach:
    if (halt := state.halt) is None:
        return None
    return (
        f'{halt.by} halted {state.policy} on {halt.at:%Y-%m-%d}: "{halt.reason}"',
        "`cspi rollout resume --reason TEXT` ends the halt.",
    )


# Each condition's test, and whether an override may pass it.
_CONDITIONS: dict[str, tuple[Callable[[_Case], _Breach], bool]] = {
    "adopted": (_adopted, False),
    "guarantee": (_guarantee, True),
    "guard": (_guard, True),
    "doubts": (_no_doubts, True),
    "score": (_same_score, False),
    "arms": (_has_the_arms, False),
    "columns": (_can_be_logged, True),
    "baseline": (_same_baseline, True),
    "metrics": (_same_metrics, True),
    "later keep": (_uncontradicted, True),
    "new rows": (_new_rows, True),
    "halted rows": (_no_halted_rows, True),
    "change": (_is_a_change, False),
    "fresh": (_fresh, True),
    "budget": (_within_budget, True),
    "approval": (_approved, True),
    "rejected": (_not_rejected, True),
    "rolled back": (_not_withdrawn, True),
    "one ramp": (_no_other_ramp, False),
    "halt": (lambda case: _halt_and_remedy(case.state), False),
}
