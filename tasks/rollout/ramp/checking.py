"""One check of a ramp: from a stage's log to a verdict in the journal."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cspi.errors import InputError
from cspi.inference import ramp
from cspi.tasks.config.sections import stated_share
from cspi.tasks.record.model import Record
from cspi.tasks.rollout.gate.actions import no_ramp
from cspi.tasks.rollout.gate.conditions import halted
from cspi.tasks.rollout.gate.submission import read_submission
from cspi.tasks.rollout.journal.events import Checked, Started
from cspi.tasks.rollout.journal.signature import Signature
from cspi.tasks.rollout.journal.state import State
from cspi.tasks.rollout.journal.store import Journal
from cspi.tasks.rollout.ramp.posing import pose_stage
from cspi.tasks.rollout.ramp.stage_log import StageLog, read_stage_log
from cspi.tasks.rollout.serving.plans import usual_plan
from cspi.tasks.runtime.failures import RefusedError
from cspi.text import amount

_DOUBTED = (
    "Every metric looks clear, but the log casts doubt on that. Mend the log and check again. If "
    "you know the doubt to be unfounded, `cspi rollout promote --override` skips the stages left."
)


@dataclass(frozen=True, eq=False)
class Inquiry:
    """A log, and the ramp and the review that it is to be judged by."""

    started: Started
    review: Record
    log: StageLog


@dataclass(frozen=True, eq=False)
class StageComparison:
    plan: str
    contrast: ramp.Contrast
    warnings: tuple[str, ...]
    doubts: tuple[str, ...]


def open_inquiry(state: State, given: Mapping[str, Any]) -> Inquiry:
    """Read a log for the latest ramp, even one that has ended: its last check may be repeated."""
    started = next((e for e in reversed(state.history) if isinstance(e, Started)), None)
    if started is None:
        raise RefusedError(no_ramp(state, "check"))
    review = read_submission(str(started.run_id)).record
    if review is None:
        raise InputError(
            f"The review {started.run_id} says which metrics to check, and it was deleted. "
            "Restore it in MLflow, or roll back."
        )
    halts = [halt for halt in state.halts if halt.overlaps(started.at, None)]
    plan = usual_plan(State.after(state.policy, state.history[: state.history.index(started) + 1]))
    return Inquiry(started, review, read_stage_log(review, plan, given, halts))


def earlier_verdict(state: State, inquiry: Inquiry) -> Checked | None:
    return state.checked.get(inquiry.log.table.sha256)


def compare(state: State, inquiry: Inquiry) -> StageComparison:
    if state.ramp is None:
        raise RefusedError(no_ramp(state, "check"))
    plan = usual_plan(state)
    if plan.share == 1 and not plan.holdout:
        raise RefusedError(
            "At 100% with no holdout no unit has the old rule, so there is nothing to compare. "
            "The ramp is complete: `cspi rollout promote` ends it."
        )
    stage = pose_stage(inquiry.log, plan)
    contrast = ramp.contrast(stage.problem, inquiry.log.config.learner)
    return StageComparison(plan.name, contrast, stage.warnings, stage.doubts)


def record_verdict(
    journal: Journal, inquiry: Inquiry, comparison: StageComparison, signature: Signature
) -> Checked:
    """Judge and record in one step, since the bounds depend on how many checks came before."""
    decision = inquiry.review.decision
    assert decision is not None

    def decide(state: State) -> Checked | None:
        if earlier_verdict(state, inquiry):
            return None
        if state.ramp is None or usual_plan(state).name != comparison.plan:
            raise RefusedError(
                f"The ramp left {comparison.plan} during this check, which is void. `cspi rollout "
                "status` says where it stands."
            )
        stages, stage = state.ramp.stages, state.ramp.stage
        occasion = ramp.Occasion(
            stage=stage,
            stages=len(stages),
            check=state.ramp.checks + 1,
            gamma=inquiry.started.rules.gamma,
            promised_gain=max(decision.gain, 0.0),
        )
        verdict, readings = ramp.judge(comparison.contrast, occasion)
        reason = _reason(verdict, readings, stages[stage:])
        if verdict == "advance" and comparison.doubts:
            verdict, reason = "hold", _DOUBTED
        if verdict == "advance" and state.halt:  # A resume must not reach more units than before.
            raise RefusedError(
                f"Every metric is clear, but the ramp cannot advance. {halted(state)} Then check "
                "these rows again."
            )
        return Checked(
            **signature.fields(reason),
            run_id=inquiry.started.run_id,
            verdict=verdict,
            share=stages[stage],
            rows=comparison.contrast.rows,
            data_sha256=inquiry.log.table.sha256,
            readings=readings,
            doubts=comparison.doubts,
        )

    journal.append(decide)
    return journal.state.checked[inquiry.log.table.sha256]


def _reason(verdict: str, readings: Sequence[ramp.Reading], stages_left: Sequence[float]) -> str:
    if verdict == "rollback":
        worst = next(reading for reading in readings if reading.harmed)
        return (
            f"The new rule worsens {worst.name} by at least {amount(-(worst.upper_bound or 0))} "
            f"per unit, where {amount(-worst.roll_back_below)} is allowed."
        )
    if verdict == "advance":
        return f"Every metric is clear, so the ramp goes on to {stated_share(stages_left[1])}."
    if len(stages_left) == 1:
        return "No harm is shown, and the ramp is complete."
    unsure = next(reading for reading in readings if not reading.cleared)
    if unsure.lower_bound is None:
        return f"Too few rows, clusters or events of {unsure.name} lie where the two rules differ."
    return (
        f"The gain in {unsure.name} could be as low as {amount(unsure.lower_bound)} per unit, and "
        f"must be shown above {amount(unsure.advance_above)}. Check again with more rows."
    )
