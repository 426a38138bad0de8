"""Drift of a policy's scores: the review to compare with, and the latest comparison."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

import pandas as pd
from numpy.typing import ArrayLike

from cspi.arrays import Ints
from cspi.errors import InputError
from cspi.policy import drift
from cspi.policy.rule import Rule
from cspi.policy.serving import ServingPlan
from cspi.tasks.record.codec import decode, to_json
from cspi.tasks.record.model import Record
from cspi.tasks.record.standing import SHORT_ID
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.rollout.serving.plans import usual_plan
from cspi.text import counted, fold, percent

FORMAT = 1

_NOTE = "drift"
# A weighted review's shares are weighted and those in service are not, so they differ anyway.
_LEAST_SHIFT_IF_WEIGHTED = 0.5


@dataclass(frozen=True, kw_only=True)
class Sighting:
    """One comparison of the scores that a plan was given with those of the review `run_id`."""

    format: int = FORMAT
    at: datetime = field(default_factory=lambda: datetime.now(UTC))
    plan: str
    run_id: str
    weighted: bool
    drift: drift.Drift

    def __str__(self) -> str:
        found, review = self.drift, f"the review {self.run_id[:SHORT_ID]}"
        scores = f"The scores of {counted(found.units, 'unit')}"
        shown = [found.served] if found.served else []
        if found.drifted:
            shown += [] if found.widest in shown else [found.widest]
            sentences = [f"{scores} have drifted from those of {review}."]
        else:
            sentences = [f"{scores} show no drift from those of {review}."]
        sentences += [
            f"{percent(each.now)} are {each.rule}, against {percent(each.reviewed)} then."
            for each in shown
        ]
        if self.weighted:
            sentences.append("Its shares were weighted, so only a large drift can be told.")
        if found.drifted:
            sentences.append(
                "Its bound may not hold for these units. Check how the score is made and who was "
                "scored; `cspi rollout halt` stops all treatment meanwhile."
            )
        return " ".join(sentences)


@dataclass(frozen=True, kw_only=True)
class Monitor:
    """Compares the scores that one plan is given with a review's. `rule` is one of its rules."""

    plan: str
    rule: Rule
    run_id: str
    weighted: bool
    reference: drift.Reference

    def sighting(self, counts: Ints) -> Sighting:
        """`counts` is a sum of the results of `reference.count`."""
        found = drift.compare(self.reference, counts, self.rule)
        return Sighting(plan=self.plan, run_id=self.run_id, weighted=self.weighted, drift=found)


def watched_rules(plan: ServingPlan) -> list[Rule]:
    """A rule for each score that has a say in a plan, the newest first."""
    if plan.halted:
        return []
    old_too = plan.old.needs_its_score and not plan.old.ranks_like(plan.new)
    return [plan.new] * bool(plan.new.score) + [plan.old] * old_too


def compare_scores(monitors: Iterable[Monitor], scores: Iterable[ArrayLike]) -> Sighting | None:
    """Give each monitor its own scores. One that has drifted is told before any other."""
    pairs = zip(monitors, scores, strict=True)
    found = (monitor.sighting(monitor.reference.count(own)) for monitor, own in pairs)
    return max(found, key=lambda sighting: sighting.drift.drifted, default=None)


def sight(state: State, plan: ServingPlan, units: pd.DataFrame) -> Sighting | None:
    """Compare a table's scores. `plan` is the state's, under the table's names for its columns."""
    usual = usual_plan(state)
    rules = watched_rules(usual)
    as_read = (plan.new if rule is usual.new else plan.old for rule in rules)
    monitors = (monitor_of(state, rule) for rule in rules)
    return compare_scores(monitors, (rule.rank(units)[0] for rule in as_read))


def monitor_of(state: State, rule: Rule) -> Monitor:
    """Watch one rule of the plan.

    It is held to the last review that was rolled out with its score or, with none, to the latest.

    Raises:
        InputError: There is nothing to compare with. The message says why.
    """
    from cspi.tasks.record.listing import Listed, list_reviews
    from cspi.tasks.record.store import load_record

    def of_this_score(review: Listed, settings: Mapping[str, str]) -> bool:
        return bool(review.decision) and fold(settings.get("score", "")) == fold(rule.score)

    run_id = next((r.run_id for r in reversed(state.standing_releases) if r.ranks_like(rule)), None)
    if run_id is None:
        if not (reviews := list_reviews(state.policy, of_this_score)):
            raise InputError(f"{state.policy} has no review of this score yet.")
        run_id = reviews[0].run_id
    record = load_record(run_id)
    return Monitor(
        plan=usual_plan(state).name,
        rule=rule,
        run_id=run_id,
        weighted=bool(record.settings.get("weight")),
        reference=reference_of(record, rule),
    )


def reference_of(record: Record, rule: Rule | None = None) -> drift.Reference:
    """The values that a finished review saw of a rule's score, by default the decided rule's."""
    decision, data = record.decision, record.data
    assert decision is not None
    rule = rule or decision.rule
    shares: dict[float, float] = {}
    for curve in decision.curves or [decision.curve]:
        if not decision.curves or fold(curve.score or "") == fold(rule.score):
            shares |= zip(curve.cutoffs.tolist(), curve.treated_share.tolist(), strict=True)
    if not decision.curves or decision.baseline_rule.ranks_like(rule):
        shares[decision.baseline] = decision.baseline_share
    if not (cutoffs := [cutoff for cutoff in shares if math.isfinite(cutoff)]):
        raise InputError("The review had no cutoff but none and all, so it kept nothing of them.")
    units = data.clusters or data.rows_used
    # With a learnt score, the shares are those of the test side.
    seen = 1 - record.settings["tune_share"] if record.settings.get("learn_score") else 1
    weighted = record.settings.get("weight")
    return drift.Reference(
        rules=tuple(replace(rule, cutoff=cutoff, learnt=None) for cutoff in cutoffs),
        shares=tuple(shares[cutoff] for cutoff in cutoffs),
        units=units * seen,
        rows_per_unit=data.rows_used / units,
        least_shift=_LEAST_SHIFT_IF_WEIGHTED if weighted else drift.LEAST_SHIFT,
    )


def save_sighting(journal: Journal, sighting: Sighting) -> None:
    """Keep it beside the journal, in place of the one before."""
    journal.set_note(_NOTE, to_json(sighting, indent=None))


def latest_sighting(journal: Journal) -> Sighting | None:
    """The one last saved, unless a newer cspi wrote it in a format of its own."""
    stored = json.loads(journal.note(_NOTE) or "null")
    if stored is None or stored["format"] > FORMAT:
        return None
    sighting: Sighting = decode(Sighting, stored)
    return sighting
