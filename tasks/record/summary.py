"""What `--json` prints about a review, and `decision.json` holds."""

from typing import Any

from cspi.policy.cutoffs import marked
from cspi.results import Curve, Decision
from cspi.tasks.record.codec import encode
from cspi.tasks.record.model import Record, score_of
from cspi.tasks.record.standing import outcome_word, weaknesses_of

FORMAT = 1


def summary(record: Record, decision: Decision, report: str) -> dict[str, Any]:
    rule, today = decision.rule, decision.baseline_rule
    content = {
        "format": FORMAT,
        "policy": record.policy,
        "decision": outcome_word(decision),
        "reason": decision.reason,
        "baseline": decision.baseline,
        "baseline_score": score_of(record, today),
        "baseline_arm": today.arm,
        "cutoff": decision.cutoff,
        "score": score_of(record, rule),
        "arm": rule.arm,
        "outcome": decision.outcome_name,
        "gain": decision.gain,
        "lower_bound": decision.lower_bound,
        "baseline_outcome": decision.baseline_outcome,
        "gamma": decision.gamma,
        "method": decision.method,
        "guaranteed": decision.guaranteed,
        "rows_used": record.data.rows_used,
        "rows_dropped": record.data.rows_dropped,
        "notes": record.data.notes,
        "doubts": decision.doubts,
        "weaknesses": weaknesses_of(record),
        "warnings": decision.warnings,
        "advice": record.advice,
        "budget": record.budget,
        "left_out": decision.left_out,
        "curve": _points(decision.curve),
        "curves": [
            {"score": curve.score, "arm": curve.arm, "points": _points(curve)}
            for curve in decision.curves
        ],
        "importance": decision.importance,
        "run_id": record.lineage.run_id,
        "report": report,
    }
    return {key: encode(value, named=True) for key, value in content.items()}


def _points(curve: Curve) -> list[dict[str, float]]:
    cutoffs = [marked(cutoff, curve.scale) for cutoff in curve.cutoffs.tolist()]
    points = zip(cutoffs, curve.gain.tolist(), curve.se.tolist(), strict=True)
    return [{"cutoff": cutoff, "gain": gain, "se": se} for cutoff, gain, se in points]
