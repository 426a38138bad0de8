"""Every review that was started, in a line each, from what MLflow's search returns."""

import json
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import count, takewhile

from mlflow.entities import Run

from cspi.policy.cutoffs import read_cutoff
from cspi.policy.rule import Rule
from cspi.tasks.record.codec import decode
from cspi.tasks.record.fields import BASELINE_RULE, DOUBT, RULE
from cspi.tasks.record.standing import qualified, weaknesses
from cspi.tasks.record.store import review_runs, unlogged_run_ids


@dataclass(frozen=True, kw_only=True)
class Listed:
    """Only a review whose `status` is "finished" has a decision and the fields after it.

    `weaknesses` names what makes an adoption less sure than its γ says. The rules can be worded
    and compared, but a learnt score's model is only in the record.
    With a `cap`, the gain and its bound are in the capped outcome.
    """

    run_id: str
    policy: str
    started: datetime
    status: str
    error: str | None
    method: str | None
    rows_used: int | None
    data_sha256: str | None
    decision: str | None
    guaranteed: bool | None
    baseline: float | None
    cutoff: float | None
    gain: float | None
    lower_bound: float | None
    gamma: float | None
    weaknesses: tuple[str, ...] = ()
    rule: Rule | None = None
    baseline_rule: Rule | None = None
    doubts: tuple[str, ...] = ()
    outcome: str | None = None
    cap: float | None = None
    look: str | None = None

    @property
    def result(self) -> str:
        """The decision or else the status, with all that stands against it."""
        return qualified(self.decision or self.status, self.doubts, self.weaknesses)


def list_reviews(
    policy: str | None = None, where: Callable[[Listed, Mapping[str, str]], bool] | None = None
) -> list[Listed]:
    """Newest first. `where` chooses among them, given also each one's settings as text."""
    unlogged = unlogged_run_ids()
    found = ((_listed(run, _status(run, unlogged)), run.data.params) for run in review_runs(policy))
    return [listed for listed, settings in found if where is None or where(listed, settings)]


def _status(run: Run, unlogged: Collection[str]) -> str:
    status, tags = run.info.status, run.data.tags
    if status == "FINISHED" and "cspi.decision" in tags:
        return "finished"
    if run.info.run_id in unlogged:
        return "unlogged"
    if status == "FAILED":
        return "refused" if tags.get("cspi.validation") == "failed" else "failed"
    return "interrupted" if status == "KILLED" else "unfinished"


def _listed(run: Run, status: str) -> Listed:
    data = run.data
    # A run that died while it was being logged may hold half a result.
    tags, metrics, params = (
        (data.tags, data.metrics, data.params) if status == "finished" else ({}, {}, {})
    )
    rows = data.metrics.get("rows_used")
    weak: tuple[str, ...] = ()
    if tags.get("cspi.decision") == "adopt":
        guard, within_budget = params.get("guard"), tags.get("cspi.within_budget")
        weak = weaknesses(params["method"], guard != "false", within_budget != "false")
    return Listed(
        run_id=run.info.run_id,
        policy=data.tags.get("cspi.policy", ""),
        started=datetime.fromtimestamp(run.info.start_time // 1000, UTC),
        status=status,
        error=data.tags.get("cspi.error"),
        method=data.params.get("method"),
        rows_used=None if rows is None else int(rows),
        data_sha256=data.tags.get("cspi.data_sha256"),
        decision=tags.get("cspi.decision"),
        guaranteed=tags.get("cspi.guaranteed") == "true" if tags else None,
        baseline=_number(tags.get("cspi.baseline")),
        cutoff=_number(tags.get("cspi.cutoff")),
        gain=metrics.get("gain"),
        lower_bound=metrics.get("lower_bound"),
        gamma=_number(params.get("gamma")),
        weaknesses=weak,
        rule=_rule(tags.get(RULE), tags.get("cspi.cutoff"), tags.get("cspi.score"), params),
        baseline_rule=_rule(tags.get(BASELINE_RULE), tags.get("cspi.baseline"), None, params),
        doubts=tuple(takewhile(bool, (tags.get(f"{DOUBT}{at}", "") for at in count(1)))),
        outcome=tags.get("cspi.outcome", params.get("outcome")),
        cap=metrics.get("cap"),
        look=tags.get("cspi.look"),
    )


def _rule(
    tag: str | None, cutoff: str | None, score: str | None, params: Mapping[str, str]
) -> Rule | None:
    """A review of format 1 has no such tag, and a very long one is cut short."""
    if cutoff is None:
        return None
    with suppress(json.JSONDecodeError):
        rule: Rule = decode(Rule, json.loads(tag or ""))
        return rule
    below = params.get("treat_below") == "true"
    return Rule(
        score=score or params.get("score", ""), cutoff=read_cutoff(cutoff), treat_below=below
    )


def _number(text: str | None) -> float | None:
    return None if text is None else read_cutoff(text)
